"""The choice of a streaming method. docs/methods.md states the rule, and shows `STREAM_METHODS` as a table."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ssqp_stream.arrays import DENSE_LIMIT
from ssqp_stream.problem.custom.objective import SampledObjective
from ssqp_stream.problem.inference.spec import Inference
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.abilities import Ability, Need, covers, refusal, refusal_to_resume
from ssqp_stream.solvers.kalman.method import MOST_COLUMNS, Tracking, TrackingState, is_compiled
from ssqp_stream.solvers.keys.keyed import KeyedState, KeyedTracking
from ssqp_stream.solvers.newton.checked import CheckedNewton, CheckedNewtonState
from ssqp_stream.solvers.newton.method import OnlineNewton
from ssqp_stream.solvers.newton.state import OnlineNewtonState
from ssqp_stream.solvers.newton.subsampled import SubsampledNewtonState, SubsampledOnlineNewton
from ssqp_stream.solvers.online.method import Progress, StreamMethod
from ssqp_stream.solvers.paper.automatic import AutomaticSkip, AutomaticSkipState, AutomaticSsqp, AutomaticSsqpState
from ssqp_stream.solvers.paper.averaged_sgd import AveragedSgd, AveragedSgdState
from ssqp_stream.solvers.paper.averaged_skip import AveragedSkip, AveragedSkipState
from ssqp_stream.solvers.paper.own_objective_skip import OwnObjectiveSkip
from ssqp_stream.solvers.paper.probed_skip import ProbedSkip, ProbedSkipState
from ssqp_stream.solvers.paper.scheduled_skip import ScheduledSkip, SkipState
from ssqp_stream.solvers.paper.sparse.adagrad import AdaGradSkip, AdaGradSkipState
from ssqp_stream.solvers.paper.sparse.method import SparseSkip
from ssqp_stream.solvers.paper.sparse.state import SparseSkipState
from ssqp_stream.solvers.paper.ssqp import Ssqp, SsqpState
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.statistics.kinds import needs_of_statistics

# Up to this many variables, a stream of the user's own objective finds its whole Hessian by differences.
_DIFFERENCED_SIZE = 32
# Up to this many columns, a stream of sparse rows keeps a whole Hessian, which is exact and still fast.
NEWTON_WIDTH = 512
# Up to this memory and this many variables, it is faster to learn each row by itself.
_SHORT_MEMORY = 10_000
_TRACKED_SIZE = 128


@dataclass(frozen=True)
class _Request:
    """A stream that is to be given a method."""

    program: Program
    settings: Settings
    keyed: bool = False
    row_by_row: bool = False

    @property
    def objective(self) -> Objective:
        return self.program.objective

    def keeps_hessian(self) -> bool:
        objective = self.objective
        automatic = self.settings.method == "auto"
        if not isinstance(objective, SampledObjective):
            return not objective.wide
        if objective.chained:
            # Local steps need the metric's dense inverse.
            return automatic or objective.size <= DENSE_LIMIT
        most = DENSE_LIMIT if objective.hess else _DIFFERENCED_SIZE
        return (objective.form is None and automatic) or objective.size <= most

    def is_dense(self) -> bool:
        return self.keeps_hessian() and not self.objective.first_order

    def is_sparse(self) -> bool:
        return self.objective.first_order

    def is_wide_model(self) -> bool:
        return isinstance(self.objective, LinearModel) and self.objective.wide

    def has_outputs(self) -> bool:
        return isinstance(self.objective, MultiOutputModel)

    def is_large_objective(self) -> bool:
        return isinstance(self.objective, SampledObjective) and not self.keeps_hessian()

    def suits_newton(self) -> bool:
        return self.settings.method == "newton" or self.is_dense()

    def suits_kalman(self) -> bool:
        """A short memory would need a round, and its QP, every few rows. Statistics need rounds in any case."""
        settings = self.settings
        short = (settings.memory_rows or math.inf) <= _SHORT_MEMORY and self.objective.size <= _TRACKED_SIZE
        return (self.row_by_row or (short and not settings.kickstart)) and not needs_of_statistics(self.program)

    def needs(self) -> list[Need]:
        return [*self.needs_of_problem(), *self._needs_of_choice()]

    def needs_of_problem(self) -> list[Need]:
        """Those that also hold for a stream that goes on with the method that it began with."""
        settings = self.settings
        objective = self.objective
        needs = []
        if settings.method == "varas":
            needs.append(Need(Ability.WHOLE_TABLE, "VARAS", 'solve, or use method "skip"'))
        if any(getattr(constraint, "measure", None) == "rate" for constraint in self.program.inference.grouped):
            needs.append(Need(Ability.WHOLE_TABLE, 'measure = "rate"', 'solve, or use measure = "mean"'))
        if self.keyed:
            needs.append(Need(Ability.KEYS, "[model] key", "use one model for all keys"))
        if isinstance(settings.memory, str):
            needs.append(Need(Ability.DRIFT, f'memory = "{settings.memory}"', "give memory a number of rows"))
        needs += needs_of_statistics(self.program)
        if isinstance(objective, MultiOutputModel):
            needs.append(Need(Ability.OUTPUTS, "several outputs", "fit one output at a time"))
        if not isinstance(objective, FeatureModel):
            needs.append(Need(Ability.OWN_OBJECTIVE, "your own objective", "use a [model]"))
        elif objective.width > MOST_COLUMNS:
            needs.append(Need(Ability.MANY_COLUMNS, "so many columns", f"use at most {MOST_COLUMNS:,} columns"))
        if objective.first_order:
            needs.append(Need(Ability.SPARSE, "sparse rows", "use no text, hash or interactions"))
        if self.program.regulariser.groups:
            needs.append(Need(Ability.GROUP_LASSO, "group_l1", "use l1"))
        if settings.gamma:
            needs.append(Need(Ability.GAMMA, "gamma", "leave out gamma"))
        return needs

    def _needs_of_choice(self) -> list[Need]:
        settings = self.settings
        needs = []
        if self.objective.wide and not self.keeps_hessian():
            needs.append(Need(Ability.WIDE, "so many variables", f"use at most {WIDE:,} variables"))
        if not settings.precondition:
            needs.append(Need(Ability.SCHEDULE_AS_PRINTED, "precondition = false", "leave out L, mu and precondition"))
        elif settings.scheduled:
            needs.append(Need(Ability.SCHEDULE_IN_METRIC, "L, mu or step_size", "leave out L, mu and step_size"))
        if settings.mu == 0:
            needs.append(Need(Ability.MERELY_CONVEX, "mu = 0", "give mu above 0"))
        if settings.method == "auto":
            needs.append(Need(Ability.AUTO, "the default method", 'use method = "ssqp"'))
        elif settings.method != "varas":
            needs.append(Need(Ability[settings.method.upper()], f'method = "{settings.method}"', "leave out method"))
        return needs


class Entry(NamedTuple):
    """A row of the table of streaming methods."""

    label: str
    method: Callable[[Program, Settings], StreamMethod[Any]]
    states: tuple[type[Progress], ...]  # which a stream that goes on with it may have stored
    abilities: Ability
    suits: Callable[[_Request], bool]  # whether it is the best of those that are able


def _newton(program: Program, settings: Settings) -> StreamMethod[Any]:
    objective = program.objective
    if isinstance(objective, MultiOutputModel):
        return SubsampledOnlineNewton(program, settings)
    checked = isinstance(objective, LinearModel) and not objective.quadratic
    return (CheckedNewton if checked else OnlineNewton)(program, settings)


def _skip(program: Program, settings: Settings) -> StreamMethod[Any]:
    return (OwnObjectiveSkip if isinstance(program.objective, SampledObjective) else AutomaticSkip)(program, settings)


def _scheduled(request: _Request) -> bool:
    return request.settings.scheduled


_KALMAN = Ability.AUTO | Ability.DRIFT | Ability.GROUP_LASSO
_STATISTICS = Ability.QUADRATIC_MODEL | Ability.GROUPS
_IN_ROUNDS = Ability.GROUPS | Ability.GAMMA | Ability.MANY_COLUMNS
_ANY_ROWS = _IN_ROUNDS | Ability.SPARSE | Ability.OWN_OBJECTIVE | Ability.GROUP_LASSO | Ability.OUTPUTS
_WITH_HESSIAN = _ANY_ROWS | Ability.QUADRATIC_MODEL
_IN_METRIC = _ANY_ROWS | Ability.SCHEDULE_IN_METRIC
_AS_PRINTED = _ANY_ROWS | Ability.SCHEDULE_AS_PRINTED | Ability.WIDE
_NO_HESSIAN = _IN_ROUNDS | Ability.WIDE
_SKIP = Ability.AUTO | Ability.SKIP
_SSQP = Ability.SSQP | Ability.MERELY_CONVEX
_EITHER = Ability.SKIP | Ability.SSQP

# A stream gets the first that is able and suits it, or else the first that is able.
STREAM_METHODS = [
    Entry("`kalman`", Tracking, (TrackingState,), _KALMAN | _STATISTICS, _Request.suits_kalman),
    Entry("`kalman` with a `key`", KeyedTracking, (KeyedState,), _KALMAN | Ability.KEYS, lambda request: request.keyed),
    Entry(
        "`newton`",
        _newton,
        (OnlineNewtonState, CheckedNewtonState, SubsampledNewtonState),
        _WITH_HESSIAN | Ability.AUTO | Ability.NEWTON,
        _Request.suits_newton,
    ),
    Entry("`skip`", _skip, (AutomaticSkipState,), _WITH_HESSIAN | Ability.SKIP, _Request.is_dense),
    Entry("`ssqp`", AutomaticSsqp, (AutomaticSsqpState,), _WITH_HESSIAN | Ability.SSQP, _Request.is_dense),
    Entry(
        "`skip` or `ssqp` on sparse rows",
        SparseSkip,
        (SparseSkipState,),
        _NO_HESSIAN | Ability.SPARSE | Ability.AUTO | _EITHER,
        _Request.is_sparse,
    ),
    Entry(
        "`skip` or `ssqp` on wide rows with several outputs",
        AdaGradSkip,
        (AdaGradSkipState,),
        _NO_HESSIAN | Ability.SPARSE | Ability.OUTPUTS | Ability.AUTO | _EITHER,
        _Request.has_outputs,
    ),
    Entry("`averaged_sgd`", AveragedSgd, (AveragedSgdState,), _NO_HESSIAN | Ability.AUTO, _Request.is_wide_model),
    Entry(
        "`skip` or `ssqp` on wide dense rows",
        AveragedSkip,
        (AveragedSkipState,),
        _NO_HESSIAN | _EITHER,
        _Request.is_wide_model,
    ),
    Entry(
        "`skip` or `ssqp` on a large objective of your own",
        ProbedSkip,
        (ProbedSkipState,),
        Ability.OWN_OBJECTIVE | Ability.GAMMA | Ability.WIDE | Ability.AUTO | _EITHER,
        _Request.is_large_objective,
    ),
    Entry("`skip` with given constants", ScheduledSkip, (SkipState,), _IN_METRIC | _SKIP, _scheduled),
    Entry("`ssqp` with given constants", Ssqp, (SsqpState,), _IN_METRIC | _SSQP, _scheduled),
    Entry("`skip` as printed", ScheduledSkip, (SkipState,), _AS_PRINTED | _SKIP, _scheduled),
    Entry("`ssqp` as printed", Ssqp, (SsqpState,), _AS_PRINTED | _SSQP, _scheduled),
]


def stream_method(
    program: Program, settings: Settings, keyed: bool = False, row_by_row: bool = False
) -> StreamMethod[Any]:
    """For a new stream. `keyed` gives each key a model, and `row_by_row` says that rows come one at a time."""
    request = _Request(program, settings, keyed, row_by_row)
    needs = request.needs()
    able = [entry for entry in STREAM_METHODS if covers(entry.abilities, needs)]
    if not able:
        raise refusal(needs, [entry.abilities for entry in STREAM_METHODS])
    chosen = next((entry for entry in able if entry.suits(request)), able[0])
    return chosen.method(program, settings)


def method_of(state: Progress) -> Entry:
    """The method that made this state."""
    entry = next(entry for entry in STREAM_METHODS if type(state) in entry.states)
    if type(state) is OnlineNewtonState:
        # The first release kept no check of its quadratic model, whatever the loss.
        return entry._replace(method=OnlineNewton)
    return entry


def resumed_method(program: Program, settings: Settings, state: Progress) -> StreamMethod[Any]:
    """A stream goes on with the method that made its state."""
    entry = method_of(state)
    needs = _Request(program, settings, isinstance(state, KeyedState)).needs_of_problem()
    methods = [other.abilities for other in STREAM_METHODS]
    if not any(covers(abilities, needs) for abilities in methods):
        raise refusal(needs, methods)
    for need in needs:
        if need.ability not in entry.abilities:
            raise refusal_to_resume(need, entry.label.replace("`", ""))
    return entry.method(program, settings)


def resampling_method(program: Program, settings: Settings) -> StreamMethod[Any]:
    """For a solve that streams random draws. The solve keeps the statistics itself."""
    return stream_method(replace(program, inference=Inference()), settings)


def models_exactly(objective: Objective, settings: Settings) -> bool:
    """Whether the method's quadratic model is the loss itself, so that the order of the rows does not matter."""
    return objective.quadratic and not objective.first_order and settings.method in ("auto", "newton")


def is_exact_by_row(program: Program) -> bool:
    """Whether learning each row by itself gives the same model as rounds do, and is fast."""
    objective = program.objective
    return objective.quadratic and objective.size <= _TRACKED_SIZE and is_compiled(program)


def sweeps_only(program: Program, settings: Settings) -> bool:
    """Whether rows serve only to build that model, as a whole Hessian."""
    other_uses = settings.memory or settings.scheduled or needs_of_statistics(program) or program.objective.wide
    return models_exactly(program.objective, settings) and not other_uses
