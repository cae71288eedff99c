"""A stream's state, made into another method's when its own can no longer serve."""

from dataclasses import fields, replace
from typing import Any, TypeGuard

import numpy as np

from ssqp_stream.arrays import dense
from ssqp_stream.errors import InputError
from ssqp_stream.kernels.tracking.layout import FIRST_ROWS, WEIGHT, Bank
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.kalman.banks import mean_loss
from ssqp_stream.solvers.kalman.method import MOST_COLUMNS, TrackingState
from ssqp_stream.solvers.newton.checked import CheckedNewtonState
from ssqp_stream.solvers.newton.correction import Correction, representative
from ssqp_stream.solvers.newton.state import OnlineNewtonState
from ssqp_stream.solvers.newton.subsampled import SubsampledNewtonState
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.method import Progress, StreamMethod
from ssqp_stream.solvers.paper.sparse.adagrad import AdaGradSkip
from ssqp_stream.solvers.paper.sparse.method import SparseSkip
from ssqp_stream.solvers.select import NEWTON_WIDTH, method_of, stream_method
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate
from ssqp_stream.solvers.statistics.kinds import needs_of_statistics

# Past this many columns, learning each row by itself is slower than rounds are, unless every row would end a round.
_MOST_TRACKED = 256
# Fewer rows than columns are separable, and their exact fit has no bound. It is given up at this many columns.
_MOST_SEPARABLE = 64
# Rows are sparse if fewer than this share of their values are not 0.
_SPARSE_SHARE = 0.125
# So many rows stand for the past of a stream that meets its third class.
_CARRIED_ROWS = 1 << 15


def may_switch(state: Progress, change: ColumnChange, settings: Settings) -> bool:
    """Whether the stream may go on with another method, which could not finish this one's open round."""
    return isinstance(state, TrackingState) or isinstance(settings.memory, str) or _crosses_wide(state, change)


def _crosses_wide(state: Progress, change: ColumnChange) -> bool:
    if isinstance(state, SubsampledNewtonState) or change.outputs > 1:
        is_wide = (len(change.origins) + change.intercept) * change.outputs > WIDE
        return not state.any_width and is_wide
    return not state.any_width and (change.before > WIDE) != (len(change.origins) > WIDE)


def on_columns(state: Progress, change: ColumnChange, program: Program, settings: Settings) -> Progress:
    """A model that is now too wide for its method goes on by Newton or SSQP-Skip, from the same coefficients."""
    model = program.objective
    if change.changes_nothing:
        return state
    if isinstance(model, MultiOutputModel):
        return (
            _as_adagrad(state, change, program, settings)
            if _crosses_wide(state, change)
            else state.moved(change, model)
        )
    assert isinstance(model, LinearModel)
    if change.row_by_row and _is_open_vocabulary(state, change, program, settings):
        # Coefficients that so few rows have fitted exactly are wild, and small steps would never undo them.
        zero = replace(state.model, x=np.zeros(len(state.model.x)))
        return _as_sparse_skip(
            replace(_as_newton(state, model), point=zero, model=zero, summary=None), change, program, settings
        )
    outgrown = change.only_appends and model.width > (MOST_COLUMNS if change.row_by_row else _MOST_TRACKED)
    if outgrown and type(state) is TrackingState and not isinstance(settings.memory, str):
        state = _as_newton(state, model)
    if not _crosses_wide(state, change):
        return state.moved(change, model)
    if not change.only_appends:
        raise InputError(f"This change takes the model across {WIDE:,} columns, to another method. Start afresh.")
    return _as_sparse_skip(state, change, program, settings)


def _is_open_vocabulary(
    state: Progress, change: ColumnChange, program: Program, settings: Settings
) -> TypeGuard[TrackingState]:
    """Whether sparse rows bring columns faster than they can determine them, so that no exact fit is the right one."""
    width = len(change.origins)
    most = _MOST_SEPARABLE if program.objective.may_be_unbounded else NEWTON_WIDTH
    if type(state) is not TrackingState or not change.only_appends or width <= most:
        return False
    regulariser = program.regulariser
    if isinstance(settings.memory, str) or regulariser.l2.any() or regulariser.groups or needs_of_statistics(program):
        return False
    first_rows = Bank(*state.banks).first[0]
    is_sparse = np.count_nonzero(first_rows) < _SPARSE_SHARE * first_rows.size
    return bool(is_sparse and FIRST_ROWS <= state.tally.used < width)


def under_memory(state: Progress, program: Program, settings: Settings) -> Progress:
    """If `memory` has become "auto" or a duration, the stream goes on by Kalman filters."""
    if not isinstance(settings.memory, str) or isinstance(state, TrackingState):
        return state
    earlier = method_of(state).method(program, settings)
    earlier.restore(state)
    x = earlier.published().x
    method = stream_method(replace(program, start=x), settings)
    if state.tally.used:
        expansion = earlier.expansion()
        if expansion is None:
            raise InputError(
                f'A stream of the {earlier.name} method cannot change to memory = "{settings.memory}". Start afresh.'
            )
        method.warm_start(expansion, state.tally)
    method.state.model = Iterate(x, Iterate.first(program).multipliers, state.model.qp_solves)
    method.reconstrain()
    switched: Progress = method.saved()
    return replace(switched, tally=state.tally, rounds=max(state.rounds, switched.rounds), statistics=state.statistics)


def _as_newton(state: TrackingState, model: LinearModel) -> OnlineNewtonState:
    banks = Bank(*state.banks)
    weight = float(banks.scalars[0, WEIGHT])
    summary = mean_loss(banks, 0, state.point.x, model.intercept) * weight if weight else None
    common = {field.name: getattr(state, field.name) for field in fields(Progress)}
    if model.quadratic:
        return OnlineNewtonState(**common, summary=summary)
    return CheckedNewtonState(**common, summary=summary, correction=Correction(solved=summary))


def _as_sparse_skip(state: Progress, change: ColumnChange, program: Program, settings: Settings) -> Progress:
    model = program.objective
    assert isinstance(model, LinearModel)
    wider = state.moved(change, model)
    method = SparseSkip(replace(program, start=wider.model.x), settings)
    if summary := _summed_loss(state, model.resized(change.before)):
        method.warm_start(change.quadratic(summary), state.tally)
    blank = Iterate(np.empty(0), method.state.model.multipliers, state.model.qp_solves)
    return replace(
        method.saved(),
        point=blank,
        model=blank,
        t=state.tally.used,
        rounds=state.rounds,
        tally=state.tally,
        recent_loss=state.recent_loss,
        statistics=wider.statistics,
    )


def _as_adagrad(state: Progress, change: ColumnChange, program: Program, settings: Settings) -> Progress:
    """Of a model with several outputs. The rows that it has kept give the columns their step sizes."""
    model = program.objective
    assert isinstance(model, MultiOutputModel)
    wider = state._with_rows_moved(change)
    x = change.iterate(state.model).x
    method = AdaGradSkip(replace(program, start=x), settings)
    method.state.tally = state.tally
    if isinstance(state, OnlineNewtonState) and state.held:
        method.note_rows(model.conformed(change.rows(state.held)))
    begun: Progress = method.saved()
    return replace(
        begun,
        t=state.t,
        rounds=state.rounds,
        recent_loss=state.recent_loss,
        statistics=wider.statistics,
    )


def as_softmax(earlier: StreamMethod[Any], program: Program, settings: Settings) -> StreamMethod[Any]:
    """From a logistic model, whose two classes are the program's first. It starts from the same probabilities.

    It learns again a sample of the earlier rows if the method has kept one, and otherwise takes their quadratic model.
    """
    state = earlier.state
    method = stream_method(program, settings)
    rows = None
    if isinstance(state, CheckedNewtonState) and state.correction.solved is None:
        rows = representative(state.correction, state.held, _CARRIED_ROWS, np.random.default_rng(settings.seed))
    model = program.objective
    assert isinstance(model, MultiOutputModel)
    if rows:
        plan = replace(method.plan(), rows=len(rows))
        method.absorb(plan, [plan.report(model, 0, [model.conformed(rows)])])
    elif not model.wide and (summed := earlier.expansion()):
        log_odds = np.append([-1.0, 1.0], np.zeros(model.outputs - 2))
        curvature = summed.curvature.squared()
        lifted = Hessian(np.kron(dense(curvature.matrix), np.outer(log_odds, log_odds)), curvature.shift)
        method.warm_start(QuadraticModel(summed.weight, 0.0, np.kron(summed.gradient, log_odds), lifted), state.tally)
    method.state.tally = state.tally
    method.state.rounds = state.rounds
    method.state.recent_loss = state.recent_loss
    return method


def _summed_loss(state: Progress, model: LinearModel) -> QuadraticModel | None:
    """As much of it as SSQP-Skip needs to begin: the curvature, and the weight that it is of."""
    if not isinstance(state, OnlineNewtonState):
        curvature = getattr(state, "curvature", None)
        return None if curvature is None else QuadraticModel(1.0, 0.0, state.model.x, curvature)
    if state.summary is None or not state.held:
        return state.summary
    return state.summary + model.sweep(state.model.x, model.conformed(state.held)).expansion
