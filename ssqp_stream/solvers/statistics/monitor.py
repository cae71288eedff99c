"""Two checks of a linear model on a few of its stream's rows: is it plainly wrong, and would forgetting do better?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.columns import ColumnChange, if_any
from ssqp_stream.solvers.sqp_line_search import Iterate

SUSPECT = (
    "The model fails its check on a sample of its own rows. They may be sorted, or some may be wild."
    " Shuffle them or solve, or set memory if they drift."
)
ADVICE = (
    "Forgetting old rows would predict the next ones clearly better."
    ' If the rows come in time order, set memory = "auto".'
)
_AUDIT_ROWS = 2048
_LEAST_AUDIT_ROWS = 256
_AUDIT_VALUES = 1 << 18
# A rival must win by a share of the model's loss over the noise-free ideal: this to make it suspect,
_WORSE = 0.05
# and this to show that forgetting would help.
_BETTER = 0.1
# It must also win by this many standard errors.
_ERRORS = 4.0
WINDOW_ROWS = 1024
MOST_WINDOW_COLUMNS = 64
# The rivals refit the intercept on these numbers of rows before.
_LEVEL_ROWS = (1, 8)
# One refits everything, on this many for each variable.
_ROWS_EACH = 12


@dataclass(frozen=True)
class Monitor:
    """The rows that the checks use."""

    rate: float = 1.0  # the share of all rows that is in `sample`
    sample: Rows | None = None
    audited: int = 0  # the rows at the last audit
    window: Rows | None = None  # consecutive rows, as they gather
    next_window: int = WINDOW_ROWS
    wins: int = 0  # windows on which forgetting did better

    @property
    def advised(self) -> bool:
        return self.wins >= 2

    def moved(self, change: ColumnChange) -> "Monitor":
        return replace(self, sample=if_any(change.rows, self.sample), window=if_any(change.rows, self.window))

    def with_sample(self, fresh: Sequence[Rows], rng: np.random.Generator) -> "Monitor":
        """A sample that has grown too large is thinned to half of what it may hold, and the rate falls alike."""
        parts = [block.finite_rows() for block in fresh if block]
        if not parts:
            return self
        rows = Rows.join([self.sample, *parts] if self.sample else parts)
        count = max(len(rows), 1)
        values = max(rows.features.nnz if rows.sparse else rows.features.size, 1)
        share = min(_AUDIT_ROWS / count, max(_AUDIT_VALUES / values, _LEAST_AUDIT_ROWS / count))
        if share >= 1:
            return replace(self, sample=rows)
        kept = rng.random(len(rows)) < 0.5 * share
        return replace(self, sample=rows[kept], rate=0.5 * share * self.rate)


def _wins(model: LinearModel, rows: Rows, predictor: Array, rival: Array, share: float) -> bool:
    """Whether the rival predictor has a clearly lower loss. No row counts for more than a few do."""
    present = model._at(predictor, rows)
    other = model._at(rival, rows)
    gains = (present[0] - other[0]) * (weights := rows.weights / rows.weights.mean())
    gains = np.clip(gains, *np.quantile(gains, [0.002, 0.998]))
    # About the loss of a row, less what it would have if it were predicted perfectly.
    scale = 0.5 * float(weights @ other[1] ** 2 / (weights @ other[2]))
    scale = min(scale, float(np.mean(weights * other[0]))) if other[0].min() >= 0 else scale
    return bool(gains.mean() > max(share * scale, _ERRORS * gains.std() / math.sqrt(len(gains))) > 0)


def _best_shift(model: LinearModel, rows: Rows, predictor: Array) -> float:
    """The constant that it would be best to add to the predictor."""
    if not model.linked:
        return model.best_constant(replace(rows, target=rows.target - predictor))
    shift = 0.0
    for _ in range(3):
        _, slope, curvature = model._at(predictor + shift, rows)
        shift -= float(np.clip(rows.weights @ slope / (rows.weights @ curvature), -2, 2))
    return shift


def is_suspect(program: Program, x: Array, sample: Rows) -> bool:
    """Whether the same model with another intercept, or a constant, is feasible and clearly better."""
    model = program.objective
    assert isinstance(model, LinearModel)
    if len(sample) < 100 or not sample.weights.any():
        return False
    rows = model.conformed(sample)
    with np.errstate(all="ignore"):
        predictor = model.predictor(x, rows.features)
        level = model.best_constant(rows) if model.intercept else 0.0
        if not np.isfinite(predictor).all():
            return True
        for share in (1.0, 0.5, 0.0):
            shift = model.intercept * (level - share * float(np.median(predictor)))
            rival = share * predictor + shift
            if model.intercept:
                step = _best_shift(model, rows, rival)
                rival += step
                shift += step
            if _wins(model, rows, predictor, rival, _WORSE):
                other = share * x
                other[-1] += shift
                if program.constraints.is_feasible(other):
                    return True
    return False


def _refitted(model: LinearModel, rows: Rows, predictor: Array, design: Array, length: int, delay: int) -> Array:
    """The predictor of each run of rows after a damped Newton step on the last run whose labels had all come."""
    back = 1 + math.ceil((delay - 1) / length)
    count = len(rows) // length
    _, slope, curvature = model._at(predictor, rows) * rows.weights
    # The mean curvature, since a row's own may be nearly 0.
    runs = design[: count * length].reshape(count, length, -1)
    gradients = np.einsum("rij,ri->rj", runs, slope[: count * length].reshape(count, length))
    grams = runs.transpose(0, 2, 1) @ runs + 0.25 * length * np.eye(design.shape[1])
    steps = np.linalg.solve(grams * curvature.mean(), gradients[..., None])
    rival = predictor.copy()
    rival[back * length : count * length] -= (runs[back:] @ steps[:-back]).ravel()
    return rival


def would_gain_by_forgetting(program: Program, point: Iterate, window: Rows, delay: int = 1) -> bool:
    """Whether correcting the model on its latest rows predicts those `delay` rows later clearly better."""
    model = program.objective
    x = point.x
    regulariser = program.regulariser
    assert isinstance(model, LinearModel)
    rows = model.conformed(window).finite_rows()
    if len(rows) < WINDOW_ROWS // 2 or not rows.weights.any():
        return False
    with np.errstate(all="ignore"):
        predictor = model.predictor(x, rows.features)
        features = dense(rows.features)
        if not np.isfinite(model._at(predictor, rows)).all():
            return False
        features = features - model.intercept * features.mean(axis=0)
        scales = np.sqrt(np.mean(features**2, axis=0))
        design = dense(model.design(features / np.where(scales > 0, scales, 1.0)))
        # A correction would also gain by undoing a constraint or a penalty, so what those hold is left alone.
        count = program.constraints.count
        rows_held = dense(program.constraints.jacobian(x)[np.flatnonzero(point.multipliers[:count])])
        free = (point.multipliers[count:] == 0) & ~regulariser.penalised & ~rows_held.any(axis=0)
        if model.intercept and not free[-1]:
            return False
        designs = [(design[:, -1:], length) for length in _LEVEL_ROWS] * model.intercept
        designs += [(design[:, free], min(_ROWS_EACH * model.size, len(rows) // 4))] * bool(free.any())
        rivals = [_refitted(model, rows, predictor, *refit, delay) for refit in designs]
        return any(_wins(model, rows, predictor, rival, _BETTER) for rival in rivals)
