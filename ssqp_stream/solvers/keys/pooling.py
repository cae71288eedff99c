"""When the solver fits the keys' prior again, and on which of them."""

from functools import partial
from typing import Protocol

from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.solvers.keys.prior import Evidence, Moments, Prior
from ssqp_stream.solvers.keys.shards import SHARDS

# The prior is fitted again when the rows have grown by this factor, or before a model is kept by the second.
GROWTH = 1.5
FINAL_GROWTH = 1.02
# The most keys that a fit looks at, and the most steps that it takes.
_SAMPLED_KEYS = 1024
_FINAL_KEYS = 3000
_STEPS = 2
_MOST_STEPS = 12
_FINAL_STEPS = 24
# A few rows may mislead, and only squared loss can undo that. Under any other, the prior stays vague until this many.
TELLING_ROWS = 256
# Separate models are advised to pool if that would save this share of their error. A few keys are enough to tell.
_WORTHWHILE = 0.05
_ADVISING_KEYS = 256
ADVICE = (
    "The keys have few rows each, and would predict clearly better if they shared what they have in common."
    " Set pool = true in [model], or pool=True in an estimator."
)


class Keys(Protocol):
    """All the keys, wherever they are. A sample is those of the first so many shards."""

    def moments(self, shards: int) -> Moments: ...

    def evidence(self, shards: int, prior: Prior) -> Evidence: ...


def _sample(count: int, wanted: int) -> int:
    return max(1, min(SHARDS, round(SHARDS * wanted / count)))


def fitted_prior(keys: Keys, count: int, rows: int, model: LinearModel, earlier: Prior | None, final: bool) -> Prior:
    """Of `count` keys that have so many `rows` in all. `final` says that their models are to be kept."""
    shards = _sample(count, _FINAL_KEYS if final else _SAMPLED_KEYS)
    prior = earlier or Prior.vague(keys.moments(shards), model)
    if not (model.quadratic or final) and rows < TELLING_ROWS:
        return prior
    return prior.refined(partial(keys.evidence, shards), _FINAL_STEPS if final else _STEPS if earlier else _MOST_STEPS)


def is_worth_pooling(keys: Keys, count: int, rows: int, model: LinearModel) -> bool:
    if count < 2 or count * model.size < _WORTHWHILE * rows:
        return False
    shards = _sample(count, _ADVISING_KEYS)
    prior = Prior.vague(keys.moments(shards), model).refined(partial(keys.evidence, shards), _MOST_STEPS // 2)
    return keys.evidence(shards, prior).saved_error > _WORTHWHILE
