"""How a model's columns follow from those of an earlier one, and each kind of value on the new columns.

Earlier rows did not have a new level, so they count as 0 there, and nothing is lost. They did have a feature that a job
has gained, but its values were not kept. So they count as having had its mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ssqp_stream.arrays import Array, Matrix, canonical, csr, dense, padded
from ssqp_stream.problem.factored import FactoredHessian
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.low_rank import LowRankHessian
from ssqp_stream.problem.objective import PassResult, Sampling
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.subsample import Subsample, SubsampleRule
from ssqp_stream.solvers.sqp_line_search import Iterate

# A probe's entry for a column that has always been 0, so that the first row to have it is noticed.
_UNSEEN_PROBE = 1e20

Value = TypeVar("Value")


def if_any(move: Callable[[Value], Value], value: Value | None) -> Value | None:
    return None if value is None else move(value)


@dataclass(frozen=True)
class ColumnChange:
    """A column that is left out must have the coefficient 0: see `without_dropped`."""

    origins: Array  # for each new column, its place among the old or −1
    before: int  # the number of old columns
    old_means: Array | None = None  # needed if some are dropped
    new_means: Array | None = None  # of the leading new columns, and 0 unless the feature is new
    gains_features: bool = False  # as opposed to levels
    intercept: bool = True  # whether a model's last variables are intercepts
    outputs: int = 1
    outputs_before: int | None = None  # if there were fewer. The new ones follow the old.
    row_by_row: bool = False  # whether the rows that bring it come one at a time

    @classmethod
    def keeping(cls, before: int, outputs_before: int | None = None) -> "ColumnChange":
        """Every old column stays in its place."""
        return cls(np.arange(before), before, outputs_before=outputs_before)

    def onto(self, model: FeatureModel) -> "ColumnChange":
        """For a model that may have further columns at the end."""
        origins = np.pad(self.origins, (0, model.width - len(self.origins)), constant_values=-1)
        return replace(self, origins=origins, intercept=model.intercept, outputs=model.outputs)

    @property
    def _old_outputs(self) -> int:
        return self.outputs_before or self.outputs

    @property
    def changes_nothing(self) -> bool:
        return self.only_appends and self.before == len(self.origins) and self._old_outputs == self.outputs

    @cached_property
    def only_appends(self) -> bool:
        """Whether the old columns stay in their places, and earlier rows had 0 in the others."""
        return not self.gains_features and np.array_equal(self.origins[: self.before], np.arange(self.before))

    @cached_property
    def destinations(self) -> Array:
        """For each old column, its new place or −1."""
        kept = np.flatnonzero(self.origins >= 0)
        places = np.full(self.before, -1, np.int64)
        places[self.origins[kept]] = kept
        return places

    @cached_property
    def fillers(self) -> Array:
        """What earlier rows count as having had in each added column. Without an intercept, a mean would act as one."""
        values = np.zeros(len(self.origins))
        if self.intercept and self.new_means is not None:
            values[: len(self.new_means)] = self.new_means
        return values

    def without_dropped(self, x: Array, means: Array | None = None) -> Array:
        """Still on the old columns. The intercept takes over what a dropped one added on average."""
        dropped = np.flatnonzero(self.destinations < 0)
        table = x.reshape(-1, self._old_outputs).copy()
        means = self.old_means if means is None else means
        if self.intercept and means is not None:
            table[-1] += means[dropped] @ table[dropped]
        table[dropped] = 0.0
        return table.ravel()

    def along_last_axis(self, array: Array, trailing: int, filler: Array | float = 0.0) -> Array:
        """The old columns are the entries just ahead of the last `trailing`. Other entries keep their places."""
        stop = array.shape[-1] - trailing
        start = stop - self.before
        kept = self.origins >= 0
        columns = np.empty((*array.shape[:-1], len(self.origins)))
        columns[...] = filler
        columns[..., kept] = array[..., start + self.origins[kept]]
        return np.concatenate([array[..., :start], columns, array[..., stop:]], axis=-1)

    def vector(self, values: Array, filler: float = 0.0) -> Array:
        """An array whose last axis ends with the model's variables."""
        leading = values.shape[:-1]
        start = values.shape[-1] - (self.before + self.intercept) * self._old_outputs
        old = values[..., start:].reshape(*leading, self.before + self.intercept, self._old_outputs)
        new = np.full((*leading, len(self.origins) + self.intercept, self.outputs), filler)
        moved = self.along_last_axis(old.swapaxes(-1, -2), self.intercept, filler)
        new[..., : self._old_outputs] = moved.swapaxes(-1, -2)
        return np.concatenate([values[..., :start], new.reshape(*leading, new.shape[-2] * self.outputs)], axis=-1)

    def iterate(self, point: Iterate) -> Iterate:
        x = self.vector(self.without_dropped(point.x))
        return replace(point, x=x, multipliers=self.vector(point.multipliers))

    def rows(self, rows: Rows) -> Rows:
        return rows.with_features(self._features(rows.features))

    def _features(self, features: Matrix) -> Matrix:
        if self.only_appends:
            return padded(features, len(self.origins))
        if isinstance(features, np.ndarray):
            return self.along_last_axis(padded(features, self.before), 0, self.fillers)
        places = self.destinations[features.indices]
        kept = places >= 0
        ends = np.append(0, np.cumsum(kept))[features.indptr]
        return canonical(csr(features.data[kept], places[kept].astype(np.int32), ends, len(self.origins)))

    def shift(self, means: Array) -> Array:
        return self.along_last_axis(means, 0, self.fillers)

    def hessian(self, hessian: Hessian) -> Hessian:
        if not hessian.matrix.shape[1]:
            return hessian
        shift = if_any(self.shift, hessian.shift)
        if isinstance(hessian, LowRankHessian):
            return LowRankHessian(self.vector(hessian.matrix), shift, rest=self.vector(hessian.rest))
        if isinstance(hessian, FactoredHessian):
            return FactoredHessian(self.vector(hessian.matrix), shift)
        transposed = self.vector(self.vector(dense(hessian.matrix)).T)
        return Hessian(np.ascontiguousarray(transposed.T), shift)

    def quadratic(self, model: QuadraticModel) -> QuadraticModel:
        gradient = self.vector(model.gradient)
        if self.intercept:
            table = gradient.reshape(-1, self.outputs)
            table[:-1] += self.fillers[:, None] * table[-1]
        return replace(model, gradient=gradient, curvature=self.hessian(model.curvature))

    def subsample(self, sample: Subsample) -> Subsample:
        return Subsample(self.rows(sample.rows), sample.notes, self.vector(sample.totals))

    def subsample_rule(self, rule: SubsampleRule) -> SubsampleRule:
        return replace(rule, probes=if_any(self.vector, rule.probes))

    def sampling(self, sampling: Sampling) -> Sampling:
        return replace(
            sampling,
            shift=if_any(self.shift, sampling.shift),
            probes=None if sampling.probes is None else self.vector(sampling.probes, _UNSEEN_PROBE),
            subsample=if_any(self.subsample_rule, sampling.subsample),
        )

    def sweep(self, sweep: PassResult) -> PassResult:
        return replace(
            sweep,
            expansion=self.quadratic(sweep.expansion),
            aside=[self.rows(block) for block in sweep.aside],
            drawn=[self.rows(block) for block in sweep.drawn],
            subsamples=[self.subsample(sample) for sample in sweep.subsamples],
            audited=[self.rows(block) for block in sweep.audited],
            window=[self.rows(block) for block in sweep.window],
        )
