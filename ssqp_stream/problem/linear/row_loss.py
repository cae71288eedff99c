"""A linear model's predictor on given rows, and the value, gradient and Hessian products of its loss there."""

from typing import Any

import numpy as np

from ssqp_stream.arrays import HUGE, Array, Matrix
from ssqp_stream.kernels import linear as kernels
from ssqp_stream.kernels import sparse as sparse_kernels
from ssqp_stream.kernels.jit import pointer
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.rows import Rows


class RowLoss(FeatureModel):
    """f(x) = Σ weight·ℓ(z, target) over the rows, where z = a·x and a is a row, with a 1 for an intercept."""

    def predictor(self, x: Array, features: Matrix) -> Array:
        """z of each row, as (n,)."""
        return np.asarray(features @ x[: self.width] + (x[-1] if self.intercept else 0.0))

    def losses_at(self, predictor: Array, rows: Rows) -> Array:
        return np.asarray(self._at(np.ascontiguousarray(predictor), rows)[0])

    def pointwise(self, x: Array, rows: Rows) -> Array:
        """ℓ, ℓ′ and ℓ″ of each row, as (3, n)."""
        out = self._at(self.predictor(x, rows.features), rows)
        if self.sparse:
            out[2] = self.loss._for_rare_columns(out[2])
        return out

    def _at(self, predictor: Array, rows: Rows) -> Array:
        """ℓ, ℓ′ and ℓ″ of each row at these values of z, as (3, n)."""
        out = np.empty((3, len(rows)))
        kernels.pointwise(*self._loss(), predictor, np.ascontiguousarray(rows.target), out)
        return out

    def value(self, x: Array, rows: Rows) -> float:
        return float(self.pointwise(x, rows)[0] @ rows.weights)

    def gradient(self, x: Array, rows: Rows) -> Array:
        self.spent += len(rows)
        return self._summed(self.pointwise(x, rows)[1] * rows.weights, rows)

    def _summed(self, factors: Array, rows: Rows) -> Array:
        """Σ factor·a over the rows, as (size,)."""
        return np.append(factors @ rows.features, factors.sum())[: self.size]

    def bends(self, x: Array, rows: Rows) -> tuple[Array | None, Array]:
        """Which rows are finite, unless all are, and weight·ℓ″ of each of those."""
        with np.errstate(all="ignore"):
            predictor = self.predictor(x, rows.features)
            usable = np.abs(predictor) + np.abs(rows.target) < HUGE
            bends = self.pointwise(x, rows)[2] * rows.weights
        return (None if usable.all() else usable), bends[usable]

    def add_hessian_product(self, rows: Rows, bends: Array, vector: Array, out: Array) -> None:
        """Add Σ bend·(a·vector)·a over the rows to `out`."""
        if not rows.sparse:
            out += self._summed(bends * self.predictor(vector, rows.features), rows)
            return
        summed = sparse_kernels.add_gram_product(*rows.arrays, bends, vector, self.intercept * vector[-1], out)
        out[-1] += self.intercept * summed

    def leverage(self, probes: Array | None, rows: Rows) -> Array:
        """The mean of (probe·a)² over the (k, size) probes, for each row. With no probes it is 1."""
        if probes is None:
            return np.ones(len(rows))
        responses = np.asarray(rows.features @ np.ascontiguousarray(probes[:, : self.width].T))
        responses += self.intercept * probes[:, -1]
        return np.asarray(np.minimum(np.einsum("ik,ik->i", responses, responses) / len(probes), HUGE))

    def _loss(self) -> tuple[Any, float]:
        """The loss as a kernel takes it: a function pointer and its parameter."""
        return pointer(self.loss.pointwise), self.loss._parameter(self.prior)
