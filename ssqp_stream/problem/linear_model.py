"""The objective of a linear model: the loss of z = w·features + b, with x = (w, b)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import mul
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import HUGE, Array, Matrix, beside, canonical, dense, largest, padded, row_norms, row_peaks
from ssqp_stream.errors import InputError
from ssqp_stream.kernels import linear as kernels
from ssqp_stream.kernels import sparse as sparse_kernels
from ssqp_stream.kernels.jit import pointer
from ssqp_stream.problem.dense.columns import ColumnMatrix, loops_for
from ssqp_stream.problem.dense.gram import dense_curvature
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.losses import Huber, LogLink, Loss, Squared
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.objective import EVERY_ROW, Minibatch, Objective, PassResult, RowCounts, Sampling
from ssqp_stream.problem.robust import tamed, winsorised
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sparse.curvature import diagonal, gram, shift_of
from ssqp_stream.problem.sparse.names import MOST_BITS
from ssqp_stream.problem.subsample import CHANCE, DRAW, ONE, Subsample, SubsampleRule, draws, importance

_MAX_HALVINGS = 500
_LARGEST_LOG = 60.0
_PRECISION = 2e-12
# Past this width, the singular values of a factor would take seconds for each step.
_FACTORED_WIDTH = 1024
# A factor costs as much on sparse rows as on dense ones.
_FACTORED_SPARSE_WIDTH = 64
# A row of this much leverage would drown the others in any sum.
_WILD_LEVERAGE = 1e8
# Where leverage is not wanted, the probes still find values that are too large.
_ANY_PROBES = np.array([[1.0], [-0.5]])


class _Scan(NamedTuple):
    """What the row kernel found. The sums leave out the rows that it set aside."""

    weight: float
    value: float
    gradient: Array
    counts: RowCounts
    picked: Array  # the rows that estimate the Hessian
    marks: Array  # for each of those, weight·ℓ″ over its chance of being picked
    aside: Array
    rejected: Array


class LinearModel(Objective):
    """A loss on `width` features. `prior` is the weight of ½z² on each row, for a loss that needs one.

    `sparse` says that its rows are, and `first_order` that a stream of them keeps no Hessian however few its columns.
    """

    def __init__(
        self,
        loss: Loss,
        width: int,
        intercept: bool,
        prior: float = 0.0,
        sparse: bool = False,
        first_order: bool = False,
    ) -> None:
        if width > 1 << MOST_BITS:
            raise InputError(f"A model may have 2**{MOST_BITS} columns, and this has {width:,}. Hash them into fewer.")
        self.loss = loss
        self.width = width
        self.intercept = intercept
        self.prior = prior
        self.sparse = sparse
        self.first_order = sparse and (first_order or width > WIDE)
        self.size = width + intercept
        self.wide = width > WIDE
        self.quadratic = loss.quadratic
        self.may_be_unbounded = loss.may_be_unbounded
        self.linked = loss.linked
        self.can_factor = width <= (_FACTORED_SPARSE_WIDTH if sparse else _FACTORED_WIDTH)
        self.largest_scale = loss._largest_scale()

    def resized(self, width: int) -> "LinearModel":
        return LinearModel(self.loss, width, self.intercept, self.prior, self.sparse, self.first_order)

    def restricted(self, width: int) -> "LinearModel":
        """On some of its columns. Its curvature stays a sketch, however few are left."""
        model = self.resized(width)
        model.wide = True
        model.can_factor = False
        return model

    def padded_point(self, x: Array) -> Array:
        """With a 0 for each column that has appeared since x was found."""
        missing = self.size - len(x)
        return np.insert(x, [len(x) - self.intercept] * missing, 0.0) if missing else x

    def conformed(self, rows: Rows) -> Rows:
        """Dense or sparse as this model's are, and as wide."""
        if rows.sparse == self.sparse and rows.features.shape[1] == self.width:
            return rows
        features = padded(rows.features, self.width)
        return rows.with_features(canonical(features) if self.sparse else dense(features))

    def predictor(self, x: Array, features: Matrix) -> Array:
        return np.asarray(features @ x[: self.width] + (x[-1] if self.intercept else 0.0))

    def design(self, features: Matrix) -> Matrix:
        """The matrix A with A·x the predictor."""
        return beside(features, np.ones(features.shape[0])) if self.intercept else features

    def pointwise(self, x: Array, rows: Rows) -> Array:
        """ℓ, ℓ′ and ℓ″ of each row, as (3, n)."""
        out = self._at(self.predictor(x, rows.features), rows)
        if self.sparse:
            out[2] = self.loss._for_rare_columns(out[2])
        return out

    def _at(self, predictor: Array, rows: Rows) -> Array:
        out = np.empty((3, len(rows)))
        kernels.pointwise(*self._loss(), predictor, np.ascontiguousarray(rows.target), out)
        return out

    def value(self, x: Array, rows: Rows) -> float:
        return float(self.pointwise(x, rows)[0] @ rows.weights)

    def gradient(self, x: Array, rows: Rows) -> Array:
        self.spent += len(rows)
        return self._summed(self.pointwise(x, rows)[1] * rows.weights, rows)

    def _summed(self, factors: Array, rows: Rows) -> Array:
        return np.append(factors @ rows.features, factors.sum())[: self.size]

    def bends(self, x: Array, rows: Rows) -> tuple[Array | None, Array]:
        """Which rows are finite, unless all are, and weight·ℓ″ of each of those."""
        with np.errstate(all="ignore"):
            predictor = self.predictor(x, rows.features)
            usable = np.abs(predictor) + np.abs(rows.target) < HUGE
            return None if usable.all() else usable, (self.pointwise(x, rows)[2] * rows.weights)[usable]

    def add_hessian_product(self, rows: Rows, bends: Array, vector: Array, out: Array) -> None:
        if not rows.sparse:
            out += self._summed(bends * self.predictor(vector, rows.features), rows)
            return
        factors = bends * (sparse_kernels.times(*rows.arrays, vector) + self.intercept * vector[-1])
        sparse_kernels.add_rows(*rows.arrays, factors, out)
        out[-1] += self.intercept * factors.sum()

    def _scan_sparse(self, x: Array, rows: Rows, sampling: Sampling) -> _Scan:
        """As the row kernel, from SciPy's products."""
        count = len(rows)
        places = np.arange(len(rows))
        rejected = np.empty(0, np.int64)
        if not largest(rows.features.data) + largest(rows.target) < HUGE:
            places = np.flatnonzero(row_peaks(rows.features) + np.abs(rows.target) < HUGE)
            rows = rows[places]
            rejected = np.delete(np.arange(count), places)
        value, slope, curvature = self.pointwise(x, rows)
        weights = rows.weights
        leverage = np.ones(len(rows))
        if sampling.probes is not None:
            leverage = np.minimum(
                0.5 * sum(self.predictor(probe, rows.features) ** 2 for probe in sampling.probes), HUGE
            )
        self.spent += len(rows)
        counts = RowCounts(len(rows), count - len(rows), weights.sum(), value @ weights)
        aside = np.zeros(len(rows), bool)
        if sampling.cutoff < np.inf:
            of_slope, of_curvature = sampling.influence
            aside = (
                weights * leverage * (of_slope * slope**2 + of_curvature * curvature + sampling.least_curvature)
                >= sampling.cutoff
            )
            weights = weights * ~aside
        picked = ~aside
        marks = weights * curvature
        # All rows cost little more than a sample, and a sample would miss the rare columns.
        if sampling.rate == 0 or (sampling.draw and sampling.rate < 1):
            chance = np.minimum(1.0, 0.5 * sampling.rate * (1 + curvature * leverage)) * picked
            picked = np.diff(np.floor(sampling.phase + np.cumsum(chance)), prepend=0) > 0
            marks = marks / np.where(picked, chance, 1.0)
        gradient = self._summed(slope * weights, rows)
        if picked.all():
            return _Scan(counts.weight, counts.loss, gradient, counts, places, marks, places[:0], rejected)
        return _Scan(
            weights.sum(), value @ weights, gradient, counts, places[picked], marks[picked], places[aside], rejected
        )

    def _scan(self, x: Array, rows: Rows, sampling: Sampling) -> _Scan:
        if rows.sparse:
            return self._scan_sparse(x, rows, sampling)
        vectors = np.zeros((3, self.width + 1))
        vectors[0, : self.size] = x
        vectors[1:, : self.size] = _ANY_PROBES if sampling.probes is None else sampling.probes
        gradient = np.zeros(self.width + 1)
        marked = np.empty(len(rows), np.int64)
        marks = np.empty(len(rows))
        loops, features = loops_for(rows.features)
        weight, value, weight_all, value_all, listed = loops.sweep(
            *self._loss(), features, rows.target, rows.weights, vectors,
            np.array([*sampling.influence, sampling.least_curvature, *sampling.base]),
            sampling.rate, sampling.phase, sampling.cutoff, gradient, marked, marks,
        )  # fmt: skip
        marked = marked[:listed]
        marks = marks[:listed]
        rejected = marked[marks == kernels.REJECTED]
        self.spent += len(rows) - len(rejected)
        counts = RowCounts(len(rows) - len(rejected), len(rejected), weight_all, value_all)
        picked = marks > 0
        aside = marked[marks == kernels.SURPRISING]
        return _Scan(weight, value, gradient[: self.size], counts, marked[picked], marks[picked], aside, rejected)

    def sweep(self, x: Array, rows: Rows, sampling: Sampling = EVERY_ROW) -> PassResult:
        if isinstance(rows.features, ColumnMatrix) and not sampling.subsample:
            rows = Rows(rows.features, np.ascontiguousarray(rows.target), np.ascontiguousarray(rows.weights))
        else:
            rows = rows.contiguous()
        scan = self._scan(x, rows, sampling)
        hessian = self._curvature(rows, scan.picked, scan.marks, sampling)
        return PassResult(
            QuadraticModel(scan.weight, scan.value, scan.gradient, hessian),
            (rows[scan.aside],) if len(scan.aside) else (),
            scan.counts,
            (self._drawn(x, rows, scan),) if sampling.draw else (),
            self._subsamples(x, rows, scan, sampling.subsample) if sampling.subsample else (),
        )

    def _subsamples(self, x: Array, rows: Rows, scan: _Scan, rule: SubsampleRule) -> Sequence[Subsample]:
        weights = rows.weights.copy()
        weights[scan.aside] = weights[scan.rejected] = 0.0
        if not weights.any():
            return ()
        chances = draws(rule.position, len(rows))
        if len(scan.rejected):
            kept = weights > 0
            rows = rows[kept]
            weights = weights[kept]
            chances = chances[kept]
        predictor = self.predictor(x, rows.features)
        _, slope, curvature = self._at(predictor, rows)
        curvature = self.loss._for_rare_columns(curvature) if self.sparse else curvature
        leverage = self.leverage(rule.probes, rows)
        tame = leverage < _WILD_LEVERAGE
        own = np.minimum(1.0, rule.rate * importance(rule, weights, leverage, slope))
        notes = np.array(
            [
                chances,
                np.where(tame | (weights == 0), own, 1.0),
                predictor,
                slope,
                curvature,
                tame,
                tame * np.clip(rows.target, *rule.fences),
            ]
        )
        totals = np.array([self._summed(weights * control, rows) for control in notes[ONE:]])
        picked = np.flatnonzero(notes[DRAW] < notes[CHANCE])
        return (Subsample(rows[picked], notes.T[picked], totals),)

    def leverage(self, probes: Array | None, rows: Rows) -> Array:
        if probes is None:
            return np.ones(len(rows))
        responses = np.asarray(probes[:, : self.width] @ rows.features.T)
        responses += self.intercept * probes[:, -1:]
        return np.asarray(np.minimum(np.einsum("ki,ki->i", responses, responses) / len(probes), HUGE))

    def with_loss(self, loss: Loss) -> "LinearModel":
        return LinearModel(loss, self.width, self.intercept, self.prior, self.sparse, self.first_order)

    def _drawn(self, x: Array, rows: Rows, scan: _Scan) -> Rows:
        """The picked rows, weighted to stand for all."""
        picked = rows[scan.picked]
        return replace(picked, weights=scan.marks if self.quadratic else scan.marks / self.pointwise(x, picked)[2])

    def minibatch(self, x: Array, rows: Rows, sampling: Sampling = EVERY_ROW) -> Minibatch:
        scan = self._scan(x, rows := rows.contiguous(), sampling)
        every = (
            sampling.rate >= 1 or (rows.sparse and sampling.rate > 0 and not sampling.draw)
        ) and not scan.counts.rejected
        return Minibatch(scan.gradient, scan.counts, rows if every else self._drawn(x, rows, scan))

    def slope_lost(self, x: Array, direction: Array, batch: Minibatch) -> Callable[[float], float]:
        rows = batch.sample
        change = self.predictor(direction, rows.features)
        weighted = change * rows.weights
        if self.quadratic:
            return partial(mul, float(weighted @ change))
        predictor = self.predictor(x, rows.features)
        slopes = self._at(predictor, rows)[1]
        return lambda length: float((slopes - self._at(predictor - length * change, rows)[1]) @ weighted)

    def finite_rows(self, rows: Rows) -> Rows:
        return rows.finite_rows()

    def spread(self, rows: Rows) -> Hessian | None:
        """The rows' mean square: a metric for the coefficients that does not depend on the loss."""
        # A wide sparse model takes its scales from its constraints' rows.
        if not len(rows) or (self.sparse and self.wide):
            return None
        rows = self.conformed(rows)
        return self._curvature(rows.contiguous(), np.arange(len(rows)), np.full(len(rows), 1 / len(rows)), EVERY_ROW)

    def initial_surrogate(self, draw: Callable[[], Rows], x: Array) -> QuadraticModel | None:
        """Far from its targets Huber's loss has no curvature to steer by. Least squares on tamed targets is close."""
        if not isinstance(self.loss, Huber) or self.first_order or not (rows := draw()).weights.sum():
            return None
        squared = LinearModel(Squared(), self.width, self.intercept, sparse=self.sparse)
        sampling = Sampling(factored=self.can_factor)
        self.spent += len(rows)
        return squared.sweep(x, winsorised(rows), sampling).expansion.mean()

    def with_prior(self, weight: float) -> "LinearModel":
        if not self.loss.may_be_unbounded:
            return self
        return LinearModel(self.loss, self.width, self.intercept, weight, self.sparse, self.first_order)

    def conditioned(self, rows: Rows) -> tuple[Array | float, Rows]:
        if isinstance(self.loss, Huber):
            return 0.0, tamed(rows)
        if not (self.intercept and (centre := self.loss._prior_centre(rows))):
            return 0.0, rows
        return np.append(np.zeros(self.width), centre), self.loss._with_offsets(rows, np.full(len(rows), centre))

    def influence(self, x: Array, rows: Rows, root: Array, least: float = 0.0) -> tuple[Array, tuple[float, float]]:
        _, slope, curvature = self.pointwise(x, rows)
        leverage = row_norms(self.design(rows.features) @ root) ** 2 / self.size
        # ℓ′² in units of its mean, so that it adds to ℓ″ whatever the target's units.
        balance = float(curvature.sum() / max(slope @ slope, 1 / HUGE))
        return rows.weights * leverage * (balance * slope**2 + curvature + least), (balance, 1.0)

    def start(self, sample: Rows) -> Array:
        """0, but the intercept fits these rows if a far one would spread over many columns, or take many steps."""
        x = np.zeros(self.size)
        if (
            (self.wide or (self.sparse and not self.can_factor) or isinstance(self.loss, LogLink))
            and self.intercept
            and sample.weights.sum()
        ):
            x[-1] = self.best_constant(sample)
        return x

    def best_constant(self, sample: Rows) -> float:
        from scipy.optimize import brentq

        centre = self.loss._prior_centre(sample)
        if centre:
            sample = self.loss._with_offsets(sample, np.full(len(sample), centre))
        # The prior keeps it finite when the rows are all of one class.
        model = self.with_prior(0.1 / len(sample))
        far = 2 * float(np.abs(sample.target).max()) + 30

        def slope(level: float) -> float:
            return float(model._at(np.full(len(sample), level), sample)[1] @ sample.weights)

        # Under a loss on log-odds or log-rates, the answer is small however large the targets.
        far = min(far, _LARGEST_LOG) if self.linked else far
        if self.linked and not self.may_be_unbounded:
            # These losses have no prior, and their best constant is known.
            return float(np.log(mean)) if (mean := np.average(sample.target, weights=sample.weights)) > 0 else 0.0
        if slope(far) <= 0:
            return centre + far
        precision = _PRECISION * (1.0 if self.linked else min(1.0, largest(sample.target) or 1.0))
        return centre + float(brentq(slope, -far, far, xtol=precision, maxiter=_MAX_HALVINGS, disp=False))

    def _loss(self) -> tuple[object, float]:
        return pointer(self.loss.pointwise), self.loss._parameter(self.prior)

    def _shift(self, features: Array) -> Array:
        """A typical row. Its entries are values that occur, so a constant column centres to exactly 0."""
        head = np.asarray(features[:15])
        head = head[(np.abs(head) < HUGE).all(axis=1)]
        if not self.intercept or not len(head):
            return np.zeros(self.width)
        return np.array(np.sort(head, axis=0)[len(head) // 2])

    def _curvature(self, rows: Rows, picked: Array, marks: Array, sampling: Sampling) -> Hessian:
        if rows.sparse and (sampling.factored or (self.wide and not self.sparse)):
            rows = rows.with_features(dense(rows[picked].features))
            picked = np.arange(len(picked))
        if not rows.sparse:
            shift = self._shift(rows.features) if sampling.shift is None else sampling.shift
            return dense_curvature(rows.features, picked, marks, shift, self.intercept, sampling.factored, self.wide)
        features = rows.features if len(picked) == len(rows) else rows[picked].features
        # A narrow model's given shift is the mean row, which would fill every column.
        given = sampling.shift if self.wide else None
        about = None if not self.intercept else shift_of(features) if given is None else given
        return (diagonal if self.wide else gram)(features, marks, about)
