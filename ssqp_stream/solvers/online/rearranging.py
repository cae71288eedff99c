"""A stream's state, carried over to a job that has other features.

Earlier rows did not have a new level, so they count as 0 there, and nothing is lost. They did have a new feature, but
its values were not kept. So they are given an intercept of their own, and say nothing of its coefficient. Where the
method is not Newton's, they count as having had its mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.errors import InputError
from ssqp_stream.kernels.tracking import layout
from ssqp_stream.kernels.tracking.layout import Bank
from ssqp_stream.problem.factored import FactoredHessian
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.kalman import banks
from ssqp_stream.solvers.kalman.keyed import KeyedState
from ssqp_stream.solvers.kalman.method import TrackingState
from ssqp_stream.solvers.newton.checked import CheckedNewtonState
from ssqp_stream.solvers.newton.correction import Correction
from ssqp_stream.solvers.newton.method import OnlineNewtonState
from ssqp_stream.solvers.online.columns import destinations, rearranged, taken
from ssqp_stream.solvers.online.method import Progress
from ssqp_stream.solvers.paper.sparse_skip import SparseSkipState
from ssqp_stream.solvers.sqp_line_search import Iterate
from ssqp_stream.solvers.statistics.moments import Moments


@dataclass(frozen=True)
class ColumnChange:
    """How a model's columns follow from those of an earlier one."""

    origins: Array  # for each new column, its place among the old or −1
    before: int  # the number of old columns
    old_means: Array
    new_means: Array  # of the leading new columns, and 0 unless the feature is new
    gains_features: bool  # as opposed to levels

    @property
    def fillers(self) -> Array:
        return np.pad(self.new_means, (0, len(self.origins) - len(self.new_means)))

    def applied(self, value: Any, intercept: bool = True) -> Any:
        """To rows, or to any part of a state. Without an intercept, a mean would take its place."""
        return rearranged(value, self.origins, self.before, intercept, self.fillers if intercept else None)

    def without_dropped(self, x: Array, means: Array | None, intercept: bool) -> Array:
        """Still on the old columns. The intercept takes over what a dropped one added on average."""
        x = x.copy()
        dropped = np.flatnonzero(destinations(self.origins, self.before) < 0)
        x[-1] += intercept * float(x[dropped] @ (self.old_means if means is None else means)[dropped])
        x[dropped] = 0.0
        return x


def carried_to_columns(state: Progress, change: ColumnChange, program: Program) -> Progress:
    """The state still has to be brought within the program's constraints."""
    model = program.objective
    assert isinstance(model, LinearModel)
    if (change.before > WIDE) != model.wide and not state.widens_itself:
        raise InputError(f"This change takes the model across {WIDE:,} columns, to another method. Start afresh.")
    # The constraints may have named further terms.
    change = replace(change, origins=np.pad(change.origins, (0, model.width - len(change.origins)), constant_values=-1))
    carry = next(own for kind, own in _CARRIERS.items() if isinstance(state, kind))
    return replace(carry(state, change, model), monitor=None, suspect=False)


def _plain(state: Progress, change: ColumnChange, model: LinearModel) -> Progress:
    point, published = (
        replace(own, x=change.without_dropped(own.x, None, model.intercept)) for own in (state.point, state.model)
    )
    return cast(Progress, change.applied(replace(state, point=point, model=published), model.intercept))


def _newton(state: OnlineNewtonState, change: ColumnChange, model: LinearModel) -> Progress:
    if state.summary is None:
        return _plain(state, change, model)
    curvature = state.summary.curvature.centred()
    x = change.without_dropped(state.point.x, curvature.shift if curvature.entries[-1] else None, model.intercept)
    step = x - state.point.x
    point = replace(state.point, x=x)
    state = replace(state, summary=replace(state.summary.moved(step), value=0.0), point=point, model=point)
    if isinstance(state, CheckedNewtonState):
        state.correction = replace(state.correction.moved(step), checked=None, rows=0)
    state = cast(OnlineNewtonState, change.applied(state, model.intercept))
    assert state.summary is not None
    if change.gains_features and model.intercept:
        held = state.held and model.sweep(state.point.x, model.conformed(state.held)).expansion
        summary = _without_intercept(held + state.summary if held else state.summary)
        state = replace(
            state, statistics=state.statistics and replace(state.statistics, moments=Moments(), waiting=None)
        )
        state = replace(state, summary=summary, held=None, long_run=None, sampling=None, log_curvature=None)
        if isinstance(state, CheckedNewtonState):
            state.correction = Correction(solved=summary)
    return state


def _without_intercept(summary: QuadraticModel) -> QuadraticModel:
    """Its least value over the intercept, as a function of the rest."""
    curvature = summary.curvature.centred()
    matrix = dense(curvature.matrix).copy()
    gradient = summary.gradient.copy()
    gradient[:-1] -= gradient[-1] * (0.0 if curvature.shift is None else curvature.shift)
    gradient[-1] = matrix[:, -1] = 0.0
    if isinstance(curvature, FactoredHessian):
        return QuadraticModel(summary.weight, 0.0, gradient, FactoredHessian(matrix))
    matrix[-1] = 0.0
    return QuadraticModel(summary.weight, 0.0, gradient, Hessian(matrix))


def _tracking(state: TrackingState, change: ColumnChange, model: LinearModel) -> Progress:
    """Kalman filters start again from the plain one."""
    old = Bank(*state.banks)
    origins = change.origins
    before = change.before
    made = banks.blank(len(old.factor), model.width + 1, 0)
    fillers = change.fillers * model.intercept
    for k in range(len(old.factor)):
        x = banks.intercept_last(old.columns[k, layout.MODEL, :-1], model.intercept)
        x = change.without_dropped(x, old.columns[k, layout.MEAN, 1:-1], model.intercept)
        if weight := float(old.scalars[k, layout.WEIGHT]):
            summed = change.applied(banks.mean_loss(old, k, x, model.intercept) * weight, model.intercept)
            own = banks.of_expansion(summed, taken(x, origins, before, model.intercept), model.intercept, 0)
            for whole, part in zip(made, own, strict=True):
                whole[k] = part[0]
    made.scalars[:, : layout.SHARES] = old.scalars[:, : layout.SHARES]
    made.columns[:, : old.columns.shape[1], -1] = old.columns[..., -1]
    made.first[:] = taken(old.first, origins, before, 1, filler=fillers)
    moved = _plain(replace(state, banks=(), anchor=None), change, model)
    assert isinstance(moved, TrackingState)
    if isinstance(moved, KeyedState):
        moved.models = banks.intercept_last(made.columns[:, layout.MODEL, :-1], model.intercept)
    return replace(moved, banks=made)


def _sparse(state: SparseSkipState, change: ColumnChange, model: LinearModel) -> Progress:
    assert state.listed is not None
    # The intercept's index is −1, and stays so.
    places = np.append(np.where((own := destinations(change.origins, change.before)) < 0, -2, own), -1)
    listed = places[state.listed]
    columns = places[state.columns]
    centred = places[state.centred]
    shifts = dict(zip(centred[centred >= 0].tolist(), state.shift[centred >= 0].tolist(), strict=True))
    shifts |= {int(j): float(change.new_means[j]) for j in np.flatnonzero(change.new_means * model.intercept)}
    blank = Iterate(np.empty(0), np.empty(0), state.model.qp_solves)
    return replace(
        state, point=blank, model=blank, table=state.table[listed > -2], listed=listed[listed > -2],
        columns=columns[columns > -2], centred=np.array(sorted(shifts), np.int32),
        shift=np.array([shifts[j] for j in sorted(shifts)]), pilot=None, before_pilot=None,
    )  # fmt: skip


_CARRIERS: dict[type[Progress], Callable[[Any, ColumnChange, LinearModel], Progress]] = {
    OnlineNewtonState: _newton,
    TrackingState: _tracking,
    SparseSkipState: _sparse,
    Progress: _plain,
}
