"""Constraints over the source's rows, for a model with several outputs."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.constraints.base import Block
from ssqp_stream.problem.constraints.curved import MeanLoss
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.outputs.blocks import on_contrasts
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.problem.over_rows.every_row import EveryPredictor, EveryRow, TightBlock, TightRows
from ssqp_stream.problem.over_rows.mean import SECOND_ORDER_SIZE, CorrectedMean, MeanOfLoss
from ssqp_stream.problem.over_rows.sampled import Remainder, Sample
from ssqp_stream.problem.rows import Rows


def _multi(model: Objective) -> MultiOutputModel:
    assert isinstance(model, MultiOutputModel)
    return model


class EveryContrast(EveryRow):
    """The limits of a rule for one predictor, on each of some combinations of several."""

    def __init__(self, inner: EveryPredictor, contrasts: Array, output: str | None) -> None:
        self._inner = inner
        self._contrasts = contrasts
        self._output = output
        self.group = inner.group
        self.where = inner.where

    def _settings(self) -> list[Any]:
        return [self._output, type(self._inner).__name__, *self._inner._settings()]

    def _values(self, model: Objective, x: Array, rows: Rows) -> Array:
        return np.asarray(self._contrasts @ _multi(model).predictor(x, _multi(model).conformed(rows).features).T)

    def _limits(self, rows: Rows) -> tuple[Array, Array]:
        return self._inner._limits(rows)

    def block(self, model: Objective, kept: TightRows) -> Block:
        design = _multi(model).design(_multi(model).conformed(kept.rows).features)
        return TightBlock(on_contrasts(design, self._contrasts), kept, finds_bound=False)


class MeanOutputLoss(MeanLoss):
    """The mean loss of a model with several outputs, on a group's rows ≤ bound."""

    model: MultiOutputModel

    def beyond_expansion(self, x: Array, remainder: Remainder | None) -> Array:
        values = self.model.derivatives(x, self.rows).values
        if remainder is None:
            return values
        there = self.model.derivatives(remainder.origin, self.rows)
        change = self.model.predictor(x - remainder.origin, self.rows.features).T
        slopes = there.slopes + 0.5 * there.bends.times(change) * (remainder.hessian is not None)
        return np.asarray(values - there.values - (change * slopes).sum(axis=0))


class MeanOfOutputLoss(MeanOfLoss):
    """As the `inner` rule, and only on the rows of one class if that is named."""

    def __init__(self, inner: MeanOfLoss, place: int | None, label: str | None) -> None:
        super().__init__(inner._bound)
        self._place = place
        self.group = inner.group
        of_class = label and f"the class is {label!r}"
        self.where = " and ".join(filter(None, [inner.where, of_class])) or None

    def members(self, rows: Rows) -> Rows:
        rows = super().members(rows)
        return rows if self._place is None else replace(rows, groups=None)[np.flatnonzero(rows.target == self._place)]

    def _expansion(self, model: Objective, x: Array, rows: Rows) -> Remainder:
        rows = _multi(model).conformed(rows).contiguous()
        loss = MeanOutputLoss(_multi(model), rows, 0.0)
        hessian = None
        if model.size <= SECOND_ORDER_SIZE:
            hessian = loss.curvature(x, np.ones(1)).through(np.eye(model.size))
        return Remainder(x, float(loss.values(x)[0]), loss.jacobian(x)[0], hessian) * float(rows.weights.sum())

    def block(self, model: Objective, kept: Sample) -> Block:
        rows = _multi(model).conformed(kept.rows).contiguous()
        return CorrectedMean(MeanOutputLoss(_multi(model), rows, self._bound), kept)
