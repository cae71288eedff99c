"""The one place that chooses a method. docs/methods.md states the rule."""

import math
from dataclasses import replace
from typing import Any

from ssqp_stream.arrays import DENSE_LIMIT
from ssqp_stream.errors import InputError
from ssqp_stream.problem.custom.objective import SampledObjective
from ssqp_stream.problem.inference.spec import Inference
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.batch.barzilai_borwein import BarzilaiBorwein
from ssqp_stream.solvers.batch.dataset import Dataset
from ssqp_stream.solvers.batch.newton_cg import NewtonCg
from ssqp_stream.solvers.batch.resampling import Resampling
from ssqp_stream.solvers.batch.strategy import EpochStrategy
from ssqp_stream.solvers.batch.subsampled_newton import SubsampledNewton
from ssqp_stream.solvers.kalman.keyed import KeyedState, KeyedTracking
from ssqp_stream.solvers.kalman.method import Tracking, TrackingState, untrackable
from ssqp_stream.solvers.newton.checked import CheckedNewton, CheckedNewtonState
from ssqp_stream.solvers.newton.method import OnlineNewton, OnlineNewtonState
from ssqp_stream.solvers.online.method import Progress, StreamMethod
from ssqp_stream.solvers.paper.automatic import AutomaticSkip, AutomaticSkipState, AutomaticSsqp, AutomaticSsqpState
from ssqp_stream.solvers.paper.automatic_varas import AutomaticVaras
from ssqp_stream.solvers.paper.averaged_sgd import AveragedSgd, AveragedSgdState
from ssqp_stream.solvers.paper.averaged_skip import AveragedSkip, AveragedSkipState
from ssqp_stream.solvers.paper.probed_skip import ProbedSkip, ProbedSkipState
from ssqp_stream.solvers.paper.scheduled_skip import SkipState, SsqpSkip
from ssqp_stream.solvers.paper.sparse_skip import SparseSkip, SparseSkipState
from ssqp_stream.solvers.paper.ssqp import Ssqp, SsqpState
from ssqp_stream.solvers.paper.varas import Varas
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate

# The method that each kind of stored state belongs to.
_STREAM_METHODS: dict[type[Progress], type[StreamMethod[Any]]] = {
    OnlineNewtonState: OnlineNewton,
    CheckedNewtonState: CheckedNewton,
    AveragedSgdState: AveragedSgd,
    AveragedSkipState: AveragedSkip,
    ProbedSkipState: ProbedSkip,
    AutomaticSkipState: AutomaticSkip,
    AutomaticSsqpState: AutomaticSsqp,
    SparseSkipState: SparseSkip,
    TrackingState: Tracking,
    KeyedState: KeyedTracking,
    SkipState: SsqpSkip,
    SsqpState: Ssqp,
}
# Up to this many variables, a stream of the user's own objective finds its whole Hessian by differences.
_DIFFERENCED_SIZE = 32
# Up to this memory and this many variables, it is faster to learn each row by itself.
_SHORT_MEMORY = 10_000
_TRACKED_SIZE = 128


def _keeps_hessian(objective: Objective, settings: Settings) -> bool:
    if isinstance(objective, SampledObjective):
        if objective.chained:
            # Local steps need the metric's dense inverse.
            return settings.method == "auto" or objective.size <= DENSE_LIMIT
        return (objective.form is None and settings.method == "auto") or objective.size <= (
            DENSE_LIMIT if objective.hess else _DIFFERENCED_SIZE
        )
    return not objective.wide


def _forgets_quickly(program: Program, settings: Settings) -> bool:
    """A short memory would need a round, and its QP, every few rows."""
    short = (settings.memory_rows or math.inf) <= _SHORT_MEMORY and program.objective.size <= _TRACKED_SIZE
    return short and not settings.kickstart and not untrackable(program, settings)


def _refuse_wide_newton(program: Program, settings: Settings) -> None:
    if settings.method == "newton" and program.objective.wide:
        raise InputError(
            f"The newton method keeps a whole Hessian, so it takes at most {WIDE:,} variables. Leave method out."
        )


def models_exactly(objective: Objective, settings: Settings) -> bool:
    """Whether the method's quadratic model is the loss itself, so that the order of the rows does not matter."""
    return objective.quadratic and not objective.first_order and settings.method in ("auto", "newton")


def sweeps_only(program: Program, settings: Settings) -> bool:
    """Whether rows serve only to build that model, as a whole Hessian."""
    other_uses = settings.memory or settings.scheduled or program.inference.asked or program.objective.wide
    return models_exactly(program.objective, settings) and not other_uses


def stream_method(
    program: Program, settings: Settings, earlier: Progress | None = None, keyed: bool = False
) -> StreamMethod[Any]:
    """A stream that has an `earlier` state goes on with the method that made it. `keyed` gives each key a model."""
    if settings.method == "varas":
        raise InputError('VARAS passes over its rows many times, so it cannot stream. Solve, or use method "skip".')
    if earlier is not None:
        return _STREAM_METHODS[type(earlier)](program, settings)
    if keyed or isinstance(settings.memory, str) or _forgets_quickly(program, settings):
        return (KeyedTracking if keyed else Tracking)(program, settings)
    _refuse_wide_newton(program, settings)
    return (_scheduled if settings.scheduled else _automatic)(program.objective, settings)(program, settings)


def carried_over(program: Program, settings: Settings, state: Progress) -> Progress:
    """The state from which to go on. If `memory` has become "auto" or a duration, it is another method's."""
    if not isinstance(settings.memory, str) or isinstance(state, TrackingState):
        return state
    earlier = stream_method(program, settings, state)
    earlier.restore(state)
    method = Tracking(replace(program, start=earlier.published().x), settings)
    if state.rounds:
        if (expansion := earlier.expansion()) is None:
            raise InputError(
                f'A stream of the {earlier.name} method cannot change to memory = "{settings.memory}". Start afresh.'
            )
        method.warm_start(expansion, state.tally)
    method.state.model = Iterate(earlier.published().x, Iterate.first(program).multipliers, state.model.qp_solves)
    method.reconstrain()
    return replace(method.saved(), tally=state.tally, rounds=state.rounds)


def _automatic(objective: Objective, settings: Settings) -> type[StreamMethod[Any]]:
    newton = CheckedNewton if isinstance(objective, LinearModel) and not objective.quadratic else OnlineNewton
    if settings.method == "newton":
        return newton
    if objective.first_order:
        return SparseSkip
    if not _keeps_hessian(objective, settings):
        linear = AveragedSgd if settings.method == "auto" else AveragedSkip
        return ProbedSkip if isinstance(objective, SampledObjective) else linear
    methods: dict[str, type[StreamMethod[Any]]] = {"auto": newton, "skip": AutomaticSkip, "ssqp": AutomaticSsqp}
    return methods[settings.method]


def _scheduled(objective: Objective, settings: Settings) -> type[StreamMethod[Any]]:
    if objective.wide and settings.precondition:
        raise InputError(f"Past {WIDE:,} variables, L, mu and step_size need precondition = false. Leave them out.")
    if settings.method == "ssqp":
        return Ssqp
    if settings.mu == 0:
        raise InputError('SSQP-Skip needs mu above 0. For a merely convex problem use method = "ssqp".')
    return SsqpSkip


def choose_epochs(program: Program, table: Dataset, settings: Settings) -> EpochStrategy:
    if settings.method in ("ssqp", "skip"):
        # What is found from the rows is the solve's to find, and not its stream's.
        return Resampling(stream_method(replace(program, inference=Inference()), settings), table, settings)
    if settings.scheduled or settings.method == "varas":
        return (Varas if settings.scheduled else AutomaticVaras)(program, table, settings)
    _refuse_wide_newton(program, settings)
    if not program.objective.wide:
        return SubsampledNewton(program, settings)
    return (BarzilaiBorwein if isinstance(program.objective, SampledObjective) else NewtonCg)(program, settings.seed)
