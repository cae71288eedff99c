"""The curved constraints that are built in."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, at_columns, used_columns
from ssqp_stream.problem.constraints.base import Block
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.implicit import ImplicitHessian
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.over_rows.sampled import Remainder
from ssqp_stream.problem.rows import Rows


class Ball(Block):
    """‖x_S‖₂ ≤ bound. Unsquared, its linearisation is exact along the radius; its kink, at 0, is strictly inside."""

    def __init__(self, members: Array, bound: float, dense: bool) -> None:
        """`dense` says that the objective's Hessian is dense anyway."""
        super().__init__(np.array([-np.inf]), np.array([bound]))
        self.dense = dense
        self.members = members  # 1 for each variable in S, else 0

    def values(self, x: Array) -> Array:
        return np.array([np.linalg.norm(x * self.members)])

    def values_at_each(self, points: Array) -> Array:
        return np.asarray(np.linalg.norm(points * self.members, axis=1, keepdims=True))

    def jacobian(self, x: Array) -> Array:
        return np.asarray((x * self.members)[None, :] / (self.values(x)[0] or 1.0))

    def curvature(self, x: Array, multipliers: Array) -> Hessian:
        bend = abs(multipliers[0]) / max(self.values(x)[0], self.upper[0])
        if self.dense:
            return Hessian(bend * (np.diag(self.members) - self.jacobian(x).T @ self.jacobian(x)))
        # This adds only the radial direction, in which the binding row fixes the step anyway.
        return Hessian.diagonal(bend * self.members)

    def support(self) -> Array:
        return np.empty(0, np.int64)

    def shrinks(self) -> Array:
        return np.asarray(self.members > 0)

    def restricted(self, columns: Array) -> Block:
        block = copy(self)
        block.members = self.members[columns]
        block.dense = False
        return block


class MeanLoss(Block):
    """The mean loss on a group's rows ≤ bound."""

    def __init__(self, model: FeatureModel, rows: Rows, bound: float) -> None:
        super().__init__(np.array([-np.inf]), np.array([bound]))
        # A copy, since a constraint's gradients are not the stream's.
        self.model = copy(model)
        self.rows = rows.reweighted(1 / rows.weights.sum())

    def beyond_expansion(self, x: Array, remainder: Remainder | None) -> Array:
        """Each row's loss, less its Taylor expansion to the remainder's order."""
        assert isinstance(self.model, LinearModel)
        values = self.model.pointwise(x, self.rows)[0]
        if remainder is None:
            return np.asarray(values)
        there, slopes, bends = self.model.pointwise(remainder.origin, self.rows)
        change = self.model.predictor(x - remainder.origin, self.rows.features)
        return np.asarray(values - there - change * (slopes + 0.5 * change * bends * (remainder.hessian is not None)))

    def values(self, x: Array) -> Array:
        return np.array([self.model.value(x, self.rows)])

    def jacobian(self, x: Array) -> Array:
        return self.model.gradient(x, self.rows)[None, :]

    def curvature(self, x: Array, multipliers: Array) -> Hessian:
        curvature = self.model.sweep(x, self.rows).expansion.curvature
        if self.model.wide:
            product = partial(self._product, self.model.bends(x, self.rows)[1])
            curvature = ImplicitHessian.of_sketch(curvature, product)
        return curvature * abs(float(multipliers[0]))

    def _product(self, bends: Any, vector: Array) -> Array:
        product = np.zeros(len(vector))
        self.model.add_hessian_product(self.rows, bends, vector, product)
        return product

    def support(self) -> Array:
        return used_columns(self.rows.features)

    def restricted(self, columns: Array) -> Block:
        assert isinstance(self.model, LinearModel)
        block = copy(self)
        width = len(columns) - self.model.intercept
        block.model = self.model.restricted(width)
        block.rows = self.rows.with_features(at_columns(self.rows.features, columns[:width]))
        return block
