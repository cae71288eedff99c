"""What the models with one linear predictor and with several have in common."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ssqp_stream.arrays import Array, Matrix, beside, canonical, dense, padded
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.losses import Loss
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.rows import Rows


class FeatureModel(Objective):
    """A loss of linear functions of a row's `width` features.

    x holds each feature's coefficients, one for each of the `outputs`, and then as many intercepts.
    """

    predictor_shape: tuple[int, ...] = ()  # of one row's

    def __init__(self, loss: Loss, width: int, intercept: bool, prior: float, sparse: bool, outputs: int = 1) -> None:
        self.loss = loss
        self.width = width
        self.intercept = intercept
        self.prior = prior
        self.sparse = sparse
        self.outputs = outputs
        self.size = (width + intercept) * outputs
        self.quadratic = loss.quadratic
        self.may_be_unbounded = loss.may_be_unbounded
        self.linked = loss.linked
        self.largest_scale = loss._largest_scale()

    @abstractmethod
    def predictor(self, x: Array, features: Matrix) -> Array:
        """An entry for each row: a number, or one for each output."""

    @abstractmethod
    def losses_at(self, predictor: Array, rows: Rows) -> Array:
        """Each row's loss, if it has that entry as its predictor."""

    @abstractmethod
    def with_loss(self, loss: Loss) -> Self: ...

    @abstractmethod
    def start(self, sample: Rows) -> Array: ...

    @property
    @abstractmethod
    def starts_at_level(self) -> bool:
        """Whether the intercepts must start near their best values."""

    @abstractmethod
    def spread(self, rows: Rows) -> Hessian | None:
        """The rows' mean square: a metric for the coefficients that does not depend on the loss."""

    @abstractmethod
    def bends(self, x: Array, rows: Rows) -> tuple[Array | None, Any]:
        """Which rows are finite, unless all are, and the weighted curvature of each of those."""

    @abstractmethod
    def add_hessian_product(self, rows: Rows, bends: Any, vector: Array, out: Array) -> None:
        """Add the product of the rows' Hessian, whose `bends` are given, and the vector to `out`."""

    def first_intercepts(self, sample: Rows) -> list[float]:
        """Those of `start`."""
        return list(self.start(sample)[self.width * self.outputs :].tolist())

    def by_output(self, x: Array) -> Mapping[str, Array]:
        """Each output's coefficients and intercept, by what follows a feature's name in those of its coefficients."""
        return {"": x}

    def design(self, features: Matrix) -> Matrix:
        """The matrix A whose product with an output's variables is its predictor."""
        return beside(features, np.ones(features.shape[0])) if self.intercept else features

    def padded_point(self, x: Array) -> Array:
        """With a 0 for each column that has appeared since x was found."""
        missing = self.size - len(x)
        return np.insert(x, [len(x) - self.intercept * self.outputs] * missing, 0.0) if missing else x

    def conformed(self, rows: Rows) -> Rows:
        """Dense or sparse as this model's are, and as wide."""
        if rows.sparse == self.sparse and rows.features.shape[1] == self.width:
            return rows
        features = padded(rows.features, self.width)
        return rows.with_features(canonical(features) if self.sparse else dense(features))

    def finite_rows(self, rows: Rows) -> Rows:
        return rows.finite_rows()
