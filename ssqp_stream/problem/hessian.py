"""Second-order information: a Hessian, and a function's expansion about a point."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import Array, Matrix, dense


@dataclass(frozen=True)
class Hessian:
    """The symmetric matrix H = Tᵀ·matrix·T, where T maps (w, b) to (w, b + shift·w).

    The Gram matrix of raw columns loses every digit to an offset such as a timestamp's, so a linear
    model's is kept about a shift, with the intercept last. Without a shift, T is the identity.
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
        cross = np.outer(move, matrix[-1] + 0.5 * matrix[-1, -1] * move)
        moved = matrix + cross
        moved += cross.T
        return Hessian(moved, shift)

    def centred(self) -> "Hessian":
        """The same H about the mean row, where the intercept is uncoupled from the coefficients."""
        if self.shift is None or self.matrix[-1, -1] <= 0:
            return self
        return self.about(self.shift + self.matrix[-1, :-1] / self.matrix[-1, -1])

    def through(self, root: Matrix) -> Matrix:
        """rootᵀ·H·root"""
        if self.shift is not None:
            root = dense(root).copy()
            root[-1] += self.shift @ root[:-1]
        return root.T @ (self.matrix @ root)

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
        moved = vector.copy()
        moved[-1] += self.shift @ vector[:-1]
        product = self._centred_product(moved)
        product[:-1] += self.shift * product[-1]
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
