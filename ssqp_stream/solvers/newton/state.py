"""What the online Newton method keeps of its rows, and how that moves to other columns."""

from dataclasses import dataclass, replace
from typing import Self

from ssqp_stream.arrays import Array, dense
from ssqp_stream.problem.factored import FactoredHessian
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.objective import Sampling
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.columns import ColumnChange, if_any
from ssqp_stream.solvers.online.method import Progress


@dataclass
class OnlineNewtonState(Progress):
    """The quadratic model of the rows so far, and the rows that are kept exactly."""

    summary: QuadraticModel | None = None  # the quadratic model of the rows not held, about point.x
    held: Rows | None = None
    long_run: QuadraticModel | None = None
    sampling: Sampling | None = None
    # (2, size): the sum of the logarithms of each round's mean curvature, and the number of rounds that had any.
    log_curvature: Array | None = None

    def moved(self, change: ColumnChange, model: FeatureModel) -> Self:
        state = self if change.only_appends else self._without_dropped(change)
        state = state._arrays_moved(change, model)
        if state.summary is None or not (change.gains_features and model.intercept):
            return state
        summary = state.summary
        if state.held:
            summary = model.sweep(state.point.x, model.conformed(state.held)).expansion + summary
        # Earlier rows get an intercept of their own, and so say nothing of a new feature's coefficient.
        return state._only(_without_intercept(summary))

    def _without_dropped(self, change: ColumnChange) -> Self:
        """About the point at which the dropped columns have no effect."""
        if self.summary is None:
            return self
        curvature = self.summary.curvature.centred()
        x = change.without_dropped(self.point.x, curvature.shift if curvature.entries[-1] else None)
        return self._about(x)

    def _about(self, x: Array) -> Self:
        assert self.summary is not None
        point = replace(self.point, x=x)
        return replace(self, summary=replace(self.summary.moved(x - self.point.x), value=0.0), point=point, model=point)

    def _arrays_moved(self, change: ColumnChange, model: FeatureModel) -> Self:
        return replace(
            super().moved(change, model),
            summary=if_any(change.quadratic, self.summary),
            held=if_any(change.rows, self.held),
            long_run=if_any(change.quadratic, self.long_run),
            sampling=if_any(change.sampling, self.sampling),
            log_curvature=if_any(change.vector, self.log_curvature),
        )

    def _only(self, summary: QuadraticModel) -> Self:
        """With nothing of its rows but this."""
        return replace(self, summary=summary, held=None, long_run=None, sampling=None, log_curvature=None)


def _without_intercept(summary: QuadraticModel) -> QuadraticModel:
    """Its least value over the intercept, as a function of the rest."""
    curvature = summary.curvature.centred()
    gradient = summary.gradient.copy()
    if curvature.shift is not None:
        gradient[:-1] -= gradient[-1] * curvature.shift
    gradient[-1] = 0.0
    matrix = dense(curvature.matrix).copy()
    matrix[:, -1] = 0.0
    if isinstance(curvature, FactoredHessian):
        return QuadraticModel(summary.weight, 0.0, gradient, FactoredHessian(matrix))
    matrix[-1] = 0.0
    return QuadraticModel(summary.weight, 0.0, gradient, Hessian(matrix))
