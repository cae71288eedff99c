"""Second-order information: a Hessian, and a function's expansion about a point."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import Array, Matrix, dense


def by_column(values: Array, shift: Array) -> Array:
    """A view with a row for each of the shift's columns, and a last one for the intercepts."""
    return values.reshape(len(shift) + 1, -1)


def centred_step(step: Array, shift: Array | None) -> Array:
    """T·step, for the T of a `Hessian` about this shift."""
    if shift is None:
        return step
    moved = step.copy()
    rows = by_column(moved, shift)
    rows[-1] += shift @ rows[:-1]
    return moved


@dataclass(frozen=True)
class Hessian:
    """The symmetric matrix H = Tᵀ·matrix·T, where T maps (w, b) to (w, b + shift·w).

    The Gram matrix of raw columns loses every digit to an offset such as a timestamp's, so a linear
    model's is kept about a shift, with the intercept last. Without a shift, T is the identity.
    With several outputs, each entry of w and b stands for a run of variables, one for each output.
    """

    matrix: Matrix
    shift: Array | None = None

    @classmethod
    def diagonal(cls, values: Array) -> "Hessian":
        places = np.arange(len(values) + 1, dtype=np.int32)
        return cls(sp.csr_array((values.astype(float), places[:-1], places), shape=(len(values),) * 2))

    @property
    def entries(self) -> Array:
        """The diagonal, about the shift."""
        return np.asarray(self.matrix.diagonal())

    def squared(self) -> "Hessian":
        """As an explicit matrix, if it was kept as a factor."""
        return self

    def about(self, shift: Array) -> "Hessian":
        """The same H, kept about another shift."""
        if shift is self.shift or (self.shift is not None and np.array_equal(shift, self.shift)):
            return self
        move = np.append(-shift if self.shift is None else self.shift - shift, 0.0)
        matrix = dense(self.matrix)
        outputs = len(matrix) // len(move)
        intercepts = matrix[-outputs:]
        halfway = intercepts + (0.5 * intercepts[:, None, -outputs:] * move[:, None]).reshape(intercepts.shape)
        cross = (move[:, None, None] * halfway).reshape(matrix.shape)
        moved = matrix + cross
        moved += cross.T
        return Hessian(moved, shift)

    def centred(self) -> "Hessian":
        """The same H about the mean row, where a single intercept is uncoupled from the coefficients."""
        if self.shift is None:
            return self
        outputs = self.matrix.shape[0] // (len(self.shift) + 1)
        sums = np.einsum("kjk->j", self.matrix[-outputs:].reshape(outputs, -1, outputs))
        return self if sums[-1] <= 0 else self.about(self.shift + sums[:-1] / sums[-1])

    def through(self, root: Matrix) -> Matrix:
        """rootᵀ·H·root"""
        if self.shift is not None:
            root = centred_step(dense(root), self.shift)
        return root.T @ (self.matrix @ root)

    @property
    def intercept_entries(self) -> Array:
        """The end of the diagonal, if there is a shift."""
        assert self.shift is not None
        return np.asarray(by_column(self.entries, self.shift)[-1])

    def __add__(self, other: "Hessian") -> "Hessian":
        shift = other.shift if self.shift is None else self.shift
        if shift is not None:
            return Hessian(self.about(shift).matrix + other.about(shift).matrix, shift)
        return Hessian(self.matrix + other.matrix)

    def __mul__(self, factor: float) -> "Hessian":
        return Hessian(self.matrix * factor, self.shift)

    def __matmul__(self, vector: Array) -> Array:
        if self.shift is None:
            return self._centred_product(vector)
        product = self._centred_product(centred_step(vector, self.shift))
        rows = by_column(product, self.shift)
        rows[:-1] += self.shift[:, None] * rows[-1]
        return product

    def _centred_product(self, vector: Array) -> Array:
        return np.asarray(self.matrix @ vector)


# Stands for a Hessian that is counted elsewhere.
NO_CURVATURE = Hessian(np.empty((0, 0)))


@dataclass(frozen=True)
class QuadraticModel:
    """A function's value, gradient and curvature at one point, summed over rows of total `weight`."""

    weight: float
    value: float
    gradient: Array
    curvature: Hessian

    def __add__(self, other: "QuadraticModel") -> "QuadraticModel":
        absent = type(other.curvature) is Hessian and not other.curvature.matrix.shape[0]
        return QuadraticModel(
            self.weight + other.weight,
            self.value + other.value,
            self.gradient + other.gradient,
            self.curvature if absent else self.curvature + other.curvature,
        )

    def __mul__(self, factor: float) -> "QuadraticModel":
        return QuadraticModel(
            self.weight * factor, self.value * factor, self.gradient * factor, self.curvature * factor
        )

    def mean(self) -> "QuadraticModel":
        return self * (1.0 / self.weight)

    def moved(self, step: Array) -> "QuadraticModel":
        """The same quadratic, expanded about a point `step` away."""
        change = self.curvature @ step
        value = self.value + float(step @ (self.gradient + 0.5 * change))
        return QuadraticModel(self.weight, value, self.gradient + change, self.curvature)
