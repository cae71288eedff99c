"""A bound on a mean over the rows."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.problem.constraints.base import Block
from ssqp_stream.problem.constraints.curved import MeanLoss
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.inference.groups import same_moments
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.over_rows.row_functions import RowFunction
from ssqp_stream.problem.over_rows.rule import Rule
from ssqp_stream.problem.over_rows.sampled import Remainder, Sample
from ssqp_stream.problem.rows import Rows

# A sample has at most about this many values, within these numbers of rows.
_KEPT_VALUES = 1 << 19
_LEAST_KEPT = 4096
_MOST_KEPT = 16_384
# Up to this many variables, the control variate has a Hessian.
SECOND_ORDER_SIZE = 512


def most_rows(rows: Rows) -> int:
    width = rows.features.nnz / len(rows) if rows.sparse else rows.features.shape[1]
    return int(np.clip(_KEPT_VALUES / (width + 1), _LEAST_KEPT, _MOST_KEPT))


class CorrectedMean(Block):
    """The mean on a sample, with its control variate. The sample's curvature serves, and is surely convex."""

    def __init__(self, inner: Block, kept: Sample) -> None:
        super().__init__(inner.lower, inner.upper)
        self._inner = inner
        self._kept = kept
        self._share = float(kept.rows.weights.sum()) / kept.weight
        self._remainder = kept.remainder and kept.remainder * (1 / kept.weight)

    def values(self, x: Array) -> Array:
        return self._share * self._inner.values(x) + (self._remainder.about(x).value if self._remainder else 0.0)

    def jacobian(self, x: Array) -> Array:
        sampled = self._share * dense(self._inner.jacobian(x))
        return sampled + self._remainder.about(x).gradient if self._remainder else sampled

    def curvature(self, x: Array, multipliers: Array) -> Hessian | None:
        return self._inner.curvature(x, multipliers)

    def support(self) -> Array | None:
        support = self._inner.support()
        if support is None or self._remainder is None:
            return support
        return np.union1d(support, np.flatnonzero(self._remainder.gradient))

    def restricted(self, columns: Array) -> Block:
        block = copy(self)
        block._inner = self._inner.restricted(columns)
        if self._remainder:
            at_zero = self._remainder.about(np.zeros(len(self._remainder.origin)))
            hessian = None if at_zero.hessian is None else at_zero.hessian[np.ix_(columns, columns)]
            block._remainder = Remainder(at_zero.origin[columns], at_zero.value, at_zero.gradient[columns], hessian)
        return block

    def figures(self, x: Array) -> dict[str, Any]:
        kept = self._kept
        is_loss = isinstance(self._inner, MeanLoss)
        group = {
            "rows": kept.count,
            "sampled": kept.sampled,
            "mean_loss" if is_loss else "mean": float(self.values(x)[0]),
        }
        return {"group": group | ({"standard_error": self._standard_error(x)} if kept.sampled else {})}

    def _standard_error(self, x: Array) -> float:
        """From what the expansion leaves out of each sampled row. It is about the earliest point, and so errs high."""
        kept = self._kept
        assert isinstance(self._inner, MeanLoss | _OwnMean)
        left_out = self._inner.beyond_expansion(x, self._remainder)
        shares = kept.rows.weights / kept.weight
        return float(np.linalg.norm(shares * (left_out - shares @ left_out)) * np.sqrt(1 - len(shares) / kept.count))


class _Mean(Rule[Sample]):
    """What the two kinds of mean share."""

    _whole = False

    def _expansion(self, model: Objective, x: Array, rows: Rows) -> Remainder:
        """Of the weighted sum."""
        raise NotImplementedError

    def measure(self, model: Objective, x: Array, rows: Rows) -> Sample:
        return self.compacted(model, x, Sample.of(rows))

    def merged(self, earlier: Sample, later: Sample) -> Sample:
        return earlier + later

    def compacted(self, model: Objective, x: Array, kept: Sample) -> Sample:
        rows = kept.rows
        if len(rows) <= most_rows(rows) or self._whole:
            return kept
        places, factors = kept.thinned(rows.weights, most_rows(rows))
        fewer = rows[places].reweighted(factors)
        dropped = self._expansion(model, x, rows) + self._expansion(model, x, fewer) * -1.0
        return replace(
            kept, rows=fewer, remainder=kept.remainder + dropped if kept.remainder else dropped, sampled=True
        )

    def after_pass(self, model: Objective, x: Array, earlier: Sample | None, found: Sample) -> Sample:
        self.needs_pass = found.sampled
        return found


class MeanOfLoss(_Mean):
    """A linear model's mean loss ≤ bound. Under squared loss, a few rows with the same moments lose nothing."""

    def __init__(self, bound: float) -> None:
        self._bound = bound

    def _expansion(self, model: Objective, x: Array, rows: Rows) -> Remainder:
        assert isinstance(model, LinearModel)
        rows = model.conformed(rows).contiguous()
        values, slopes, bends = model.pointwise(x, rows)
        design = model.design(rows.features)
        hessian = None
        if model.size <= SECOND_ORDER_SIZE:
            hessian = dense((design.T * (rows.weights * bends)) @ design)
        return Remainder(x, float(rows.weights @ values), np.asarray(design.T @ (rows.weights * slopes)), hessian)

    def for_pass(self, model: Objective, x: Array, earlier: Sample | None) -> Self:
        """No sample can stand for rows whose columns are mostly rare."""
        rule = copy(self)
        rule._whole = model.size > SECOND_ORDER_SIZE
        return rule

    def compacted(self, model: Objective, x: Array, kept: Sample) -> Sample:
        if not model.quadratic or model.wide:
            return super().compacted(model, x, kept)
        return replace(kept, rows=same_moments(kept.rows)) if len(kept.rows) > 4 * model.size else kept

    def block(self, model: Objective, kept: Sample) -> Block:
        assert isinstance(model, LinearModel)
        return CorrectedMean(MeanLoss(model, model.conformed(kept.rows).contiguous(), self._bound), kept)


class _OwnMean(Block):
    """The user's function's mean over some rows."""

    def __init__(self, function: RowFunction, model: Objective, rows: Rows, ends: tuple[float, float]) -> None:
        super().__init__(np.array(ends[:1]), np.array(ends[1:]))
        self._function = function
        self._model = model
        self._rows = rows.reweighted(1 / rows.weights.sum())

    def values(self, x: Array) -> Array:
        return np.array([self._rows.weights @ self._function.values(self._model, x, self._rows)])

    def jacobian(self, x: Array) -> Array:
        return np.asarray(self._rows.weights @ self._function.jacobian(self._model, x, self._rows))[None, :]

    def curvature(self, x: Array, multipliers: Array) -> Hessian:
        summed = self._function.curvature(self._model, x, self._rows, multipliers[0] * self._rows.weights)
        return Hessian(np.zeros((len(x), len(x))) + summed)

    def beyond_expansion(self, x: Array, remainder: Remainder | None) -> Array:
        values = self._function.values(self._model, x, self._rows)
        if remainder is None:
            return values
        there = self._model, remainder.origin, self._rows
        return np.asarray(values - self._function.values(*there) - self._function.jacobian(*there) @ (x - there[1]))


class MeanOfValues(_Mean):
    """lower ≤ the mean of the user's function ≤ upper"""

    def __init__(self, function: RowFunction, lower: float, upper: float) -> None:
        self.function = function
        self._ends = lower, upper

    def _expansion(self, model: Objective, x: Array, rows: Rows) -> Remainder:
        value = float(rows.weights @ self.function.values(model, x, rows))
        return Remainder(x, value, rows.weights @ self.function.jacobian(model, x, rows))

    def block(self, model: Objective, kept: Sample) -> Block:
        return CorrectedMean(_OwnMean(self.function, model, kept.rows, self._ends), kept)
