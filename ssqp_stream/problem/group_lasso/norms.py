"""A sum of Euclidean norms, and its Moreau envelope."""

from dataclasses import dataclass

import numpy as np

from ssqp_stream.arrays import Array


@dataclass(frozen=True)
class GroupNorms:
    """weight·Σ ‖x_g‖ over groups g of variables that do not overlap. Vectors have one entry for each variable."""

    weight: float
    labels: Array  # each variable's group, from 1, or 0 if it is in none

    @property
    def members(self) -> Array:
        return np.asarray(self.labels > 0)

    def sums(self, values: Array) -> Array:
        """For each variable, the sum of the values of its group. It is 0 outside the groups."""
        return np.asarray(np.bincount(self.labels, values * self.members)[self.labels])

    def norms(self, x: Array) -> Array:
        """For each variable, the norm of its group."""
        return np.sqrt(self.sums(x**2))

    def value(self, x: Array) -> float:
        return self.weight * float(np.sqrt(np.bincount(self.labels, x**2)[1:]).sum())

    def at_zero(self, x: Array) -> Array:
        """Marks the variables whose whole group is 0."""
        return np.asarray(self.members & (self.norms(x) == 0))

    def _over_norms(self, x: Array) -> Array:
        """weight/‖x_g‖, or 0 where the norm is."""
        norms = self.norms(x)
        return np.asarray(self.weight / np.where(norms > 0, norms, np.inf))

    def gradient(self, x: Array) -> Array:
        """weight·x_g/‖x_g‖, or 0 at the kink."""
        return np.asarray(self._over_norms(x) * x)

    def hessian(self, x: Array) -> Array:
        """weight/‖x_g‖·(I − x_g·x_gᵀ/‖x_g‖²) for each group, or 0 at the kink."""
        curvatures = self._over_norms(x)
        radial = self.gradient(x) / self.weight * np.sqrt(curvatures)
        together = np.equal.outer(self.labels, self.labels)
        return np.asarray(np.diag(curvatures) - together * np.outer(radial, radial))

    def in_ball(self, force: Array) -> Array:
        """Marks the variables of the groups whose force is too weak to move them from 0."""
        return np.asarray(self.members & (self.norms(force) <= self.weight))

    def projected(self, force: Array) -> Array:
        """The nearest subgradient at 0: each group's part, shortened to a norm of at most `weight`."""
        return np.where(self.in_ball(force), force, self.gradient(force))

    def projection_jacobian(self, force: Array) -> Array:
        inside = self.in_ball(force)
        return np.asarray(np.diag(inside * 1.0) + self.hessian(force * ~inside))
