"""The prior that pooled keys share: each key's coefficients are drawn from N(μ, Σ), and its rows have a noise σ².

The three are found by maximum marginal likelihood. In units where Σ is I, let A = Σ_k (I − V_k) and B = Σ_k m_k·m_kᵀ,
where key k's posterior is N(m_k, V_k). A step moves μ by A⁻¹·Σ_k m_k, which is generalised least squares, and takes for
Σ the square of the W that solves W·A·W = B. W itself is the MM update of Zhou, Hu, Zhou and Lange, and for one variance
its square is Fellner and Schall's. It has the fixed points of EM, and is not as slow where a variance is near 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.tracking import layout
from ssqp_stream.kernels.tracking.information import prior_row
from ssqp_stream.kernels.tracking.keys.evidence import ALL_ROWS, FREE, KEYS, RANKS, SQUARES, TOTALS
from ssqp_stream.kernels.tracking.layout import CENTRE, MEAN, PRIOR_WEIGHT, VARIANCE, Bank
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Quantile
from ssqp_stream.solvers.kalman import banks

# Along a direction where all the keys together explain less than this, they say nothing.
_SILENT = 1e-9
# No variance falls below this share of the squared standard error of one model of all the rows.
_LEAST_EXPLAINED = 0.5
# The most by which that floor raises a variance in one step, and the most by which the noise falls.
_MOST_RAISED = 2.0
_LEAST_NOISE = 1e-4
# The steps end when no variance that matters has changed by more than this share.
_SETTLED = 0.02


class Evidence(NamedTuple):
    """The sums of `add_evidence`. The matrices have only their lower triangles."""

    explained: Array
    scatter: Array
    shift: Array
    totals: Array

    @classmethod
    def none(cls, size: int) -> "Evidence":
        return cls(np.zeros((size, size)), np.zeros((size, size)), np.zeros(size), np.zeros(TOTALS))

    @classmethod
    def total(cls, parts: Sequence["Evidence"]) -> "Evidence":
        return cls(*(np.sum(terms, axis=0) for terms in zip(*parts, strict=True)))

    @property
    def saved_error(self) -> float:
        """About the share of their squared error that separate models would save by pooling.

        A model of p degrees of freedom adds p times the noise to the squared error of its rows.
        """
        return float((self.totals[RANKS] - np.trace(self.explained)) / (self.totals[ALL_ROWS] + self.totals[RANKS]))


class Moments(NamedTuple):
    """Of some keys: the means and the variances of their columns and then their targets, and their mean weights."""

    means: Array
    variances: Array
    weights: Array

    @classmethod
    def of(cls, bank: Bank, places: Array) -> "Moments":
        scalars = bank.scalars[places]
        weights = scalars[:, layout.WEIGHT] / scalars[:, layout.ROWS]
        return cls(bank.columns[places, MEAN], bank.columns[places, VARIANCE], weights)

    @classmethod
    def joined(cls, parts: Sequence["Moments"]) -> "Moments":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def spreads(self) -> tuple[Array, Array]:
        """Each column's centre and variance among all the rows, which a few wild keys do not spoil."""
        centres = np.median(self.means, axis=0)
        squares = self.variances + (self.means - centres) ** 2
        usual = np.median(squares, axis=0)
        return centres, np.where(usual > 0, usual, squares.mean(axis=0))


def _power(matrix: Array, exponent: float) -> Array:
    """Of a symmetric matrix that is definite but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 1e-15 * values[-1]) ** exponent) @ vectors.T)


def _symmetric(lower: Array) -> Array:
    return np.asarray(lower + np.tril(lower, -1).T)


@dataclass(frozen=True)
class Prior:
    """`table` is as `Setup.prior`. The intercept comes first, and is that at the centres."""

    table: Array

    @classmethod
    def of(cls, root: Array, mean: Array, centres: Array, noise: float) -> "Prior":
        """rootᵀ·root = Σ⁻¹"""
        triangle = np.linalg.qr(root, "r")
        return cls(np.vstack([np.column_stack([triangle, triangle @ mean]), np.append(centres, noise)]))

    @classmethod
    def vague(cls, moments: Moments, model: LinearModel) -> "Prior":
        """Under it, any one coefficient could explain the whole target."""
        centres, variances = moments.spreads()
        scale = 1.0 if model.loss.linked else variances[-1] or centres[-1] ** 2 or 1.0
        mean = np.zeros(len(centres) - 1)
        mean[0] = centres[-1] * (model.intercept and not model.loss.linked)
        root = np.diag(np.sqrt(np.where(variances[:-1] > 0, variances[:-1], 1.0) / scale))
        noise = np.sqrt(scale) if isinstance(model.loss, Quantile) else scale
        return cls.of(root, mean, centres[:-1], noise * float(np.median(moments.weights)))

    @property
    def _root(self) -> Array:
        return self.table[:-1, :-1]

    @property
    def _centres(self) -> Array:
        return self.table[-1, :-1]

    @property
    def noise(self) -> float:
        return float(self.table[-1, -1])

    def step(self, evidence: Evidence) -> tuple["Prior", float]:
        """The next, and the largest share by which a variance has changed, weighed by how much it matters."""
        keys = evidence.totals[KEYS]
        if not keys:
            return self, 0.0
        values, vectors = np.linalg.eigh(_symmetric(evidence.explained))
        heard = values > _SILENT
        explained = values[heard]
        axes = vectors[:, heard]
        shift = axes.T @ evidence.shift
        # The mean takes up one key's worth of the scatter, as in restricted maximum likelihood.
        scatter = (
            axes.T @ _symmetric(evidence.scatter) @ axes + np.diag(explained / keys) - np.outer(shift, shift) / keys
        )
        root = np.sqrt(explained)
        floor = np.diag(np.minimum(_LEAST_EXPLAINED, _MOST_RAISED * explained) ** 2)
        inverse_root = vectors.T.copy()
        change = 0.0
        if heard.any():
            middle = _power(root[:, None] * scatter * root + floor, 0.5)
            inverse_root[heard] = root[:, None] * np.linalg.solve(middle, root[:, None] * axes.T)
            change = float(np.abs(np.linalg.eigvalsh(middle - np.diag(explained))).max() / keys)
        mean = solve_triangular(self._root, self.table[:-1, -1] + axes @ (shift / explained))
        noise = self.noise
        if evidence.totals[FREE] > 0:
            noise = max(evidence.totals[SQUARES] / evidence.totals[FREE], _LEAST_NOISE * noise, 1e-200)
        moved = float(np.abs(shift / root).max(initial=0.0) / np.sqrt(keys))
        following = Prior.of(inverse_root @ self._root, mean, self._centres, noise)
        return following, max(30 * change, moved, abs(noise / self.noise - 1))

    def refined(self, evidence_for: Callable[["Prior"], Evidence], most_steps: int) -> "Prior":
        prior = self
        for _ in range(most_steps):
            prior, change = prior.step(evidence_for(prior))
            if change < _SETTLED:
                break
        return prior

    def taken_in(self, bank: Bank, index: int) -> Bank:
        """A copy of one model, whose rows include the prior."""
        own = banks.selected(bank, slice(index, index + 1))
        size = len(self._root)
        rows = np.empty((size, size + 1))
        root = np.sqrt(own.columns[0, PRIOR_WEIGHT, -1] or self.noise)
        for i, row in enumerate(rows):
            prior_row.py_func(self.table, own.columns[0, CENTRE], i, root, row)  # type: ignore[attr-defined]
        own.factor[0] = np.linalg.qr(np.vstack([own.factor[0], rows]), "r")[:size]
        for count in (layout.ROWS, layout.WEIGHT):
            own.scalars[0, count] = own.scalars[0, count] or 1.0
        return own

    def as_bank(self) -> Bank:
        """The model of a key that has no rows."""
        blank = banks.blank(1, len(self._root), 0)
        blank.columns[0, CENTRE, :-1] = self._centres
        mean = solve_triangular(self._root, self.table[:-1, -1])
        mean[0] -= self._centres @ mean
        blank.columns[0, layout.MODEL, :-1] = mean
        return self.taken_in(blank, 0)

    def described(self, names: Sequence[str], intercept: bool) -> dict[str, Any]:
        """A result's field `pool`."""
        root = solve_triangular(self._root, np.eye(len(self._root)))
        root[0] -= self._centres @ root
        first, *others = (root**2).sum(axis=1).tolist()
        variances = dict(zip(names, others, strict=False))
        return {"variances": variances, "intercept_variance": first * intercept, "noise_variance": self.noise}
