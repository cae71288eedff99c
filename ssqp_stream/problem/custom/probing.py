"""The curvature of a user's objective, from a few changes of its gradient along random directions."""

from collections.abc import Callable

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.low_rank import LowRankHessian

Product = Callable[[Array], Array]

# The mean size of a standard normal.
_MEAN_SIZE = 0.8
_RANK = 16
_PROBES = 12


def equilibrated(product: Product, diagonal: Array, length: float, share: float, rng: np.random.Generator) -> Array:
    """A diagonal D moved by `share` towards one that gives each row of D^-½·H·D^-½ a norm of 1.

    This is Bradley and Murray's matrix-free equilibration. Unlike an estimate of H's own diagonal, it is positive, and
    its noise does not grow with the number of variables. `product` is H·v, or the gradient's change over v.
    """
    probe = length * rng.choice([-1.0, 1.0], len(diagonal)) / np.sqrt(diagonal)
    return np.asarray((1 - share) * diagonal + share * np.abs(product(probe) / probe) / _MEAN_SIZE)


def _diagonal(product: Product, diagonal: Array, rng: np.random.Generator) -> Array:
    """The first probes find the scales, and the last average out the noise."""
    for share in [0.9] * _PROBES + [2 / (k + 3) for k in range(_PROBES)]:
        diagonal = equilibrated(product, diagonal, 1.0, share, rng)
    return diagonal


def sketch(product: Product, sizes: Array, rng: np.random.Generator) -> LowRankHessian:
    """H's strongest directions, by Nyström's method, and a diagonal for the rest. It takes 80 products."""
    diagonal = _diagonal(product, 1 / sizes**2, rng)
    unit = 1 / np.sqrt(diagonal)
    basis = images = rng.standard_normal((_RANK, len(sizes)))
    for _ in range(2):
        basis = np.linalg.qr(images.T)[0].T
        images = np.array([unit * product(unit * direction) for direction in basis])
    values, vectors = np.linalg.eigh(0.5 * (basis @ images.T + images @ basis.T))
    kept = values > 1e-6 * max(values[-1], 0.0)
    strong = (vectors[:, kept] / np.sqrt(values[kept])).T @ images / unit
    rest = _diagonal(lambda v: product(v) - (strong @ v) @ strong, diagonal, rng)
    return LowRankHessian(strong, None, rest=np.maximum(rest, 1e-6 * diagonal))
