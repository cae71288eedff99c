"""The user's own objective: fun(x, rows), a mean over the rows, or plain fun(x)."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import Array, largest
from ssqp_stream.errors import DomainError, InputError
from ssqp_stream.problem.custom.callbacks import Checked
from ssqp_stream.problem.custom.finite_differences import (
    DIFFERENCED,
    Chord,
    Differences,
    banded,
    difference_error,
    from_products,
)
from ssqp_stream.problem.custom.leverage import outlying
from ssqp_stream.problem.custom.probing import sketch
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.objective import EVERY_ROW, Minibatch, Objective, PassResult, RowCounts, Sampling
from ssqp_stream.problem.rows import Rows

# Rows behind a curvature found by differences. A sample may add only rank 1 to a dense one, so that needs many.
_SPARSE_ROWS = 64
_DENSE_ROWS_A_VARIABLE = 100
# Rows behind the Hessian products that make a sketch.
_SKETCH_ROWS = 1024
# A Hessian product by differences moves no variable by more than this share of its size.
_PRODUCT_STEP = 1e-6
# A second difference below this share of the value is rounding error.
_ROUNDING = 1e-14
_BANDED_SIZE = 48
# Rows are screened for great influence in groups of this many.
_SCREENED = 128
# Outlying rows may be this share of a sweep's, and of the rows that a stream holds.
_OUTLYING_SHARE = 0.01
_HELD_OUTLYING_SHARE = 0.5


@dataclass(frozen=True)
class SampleForm:
    """How the user's samples look. Inside, they travel as rows of floats."""

    shape: tuple[int, ...]
    dtype: Any = float
    columns: Any = None  # of a DataFrame

    @classmethod
    def flatten(cls, samples: Any) -> tuple["SampleForm", Array]:
        try:
            array = np.asarray(samples)
        except ValueError:
            array = np.empty(0)
        if array.dtype.kind not in "biuf" or not array.ndim or not len(array):
            raise InputError(
                "samples must be a numeric array or DataFrame with one sample a row."
                " For anything else, pass np.arange(n) and look the samples up in your function."
            )
        form = cls(array.shape[1:], array.dtype, getattr(samples, "columns", None))
        return form, np.ascontiguousarray(array.reshape(len(array), -1), dtype=float)

    def restore(self, features: Array) -> Any:
        array = features.reshape(-1, *self.shape).astype(self.dtype, copy=False)
        array.flags.writeable = False
        if self.columns is None:
            return array
        import pandas

        return pandas.DataFrame(array, columns=self.columns)


class SampledObjective(Objective):
    """Without a `form` there are no samples, and the rows given only carry weight.

    At a point outside the bounds, its value and derivatives are those at the nearest point within them.
    """

    def __init__(
        self,
        fun: Checked,
        jac: Checked | None,
        hess: Checked | None,
        form: SampleForm | None,
        probe: Differences,
        hessp: Checked | None = None,
    ) -> None:
        self.fun = fun
        self.jac = jac
        self.hess = hess
        self.hessp = hessp
        self.form = form
        self.probe = probe
        self.size = len(probe.lower)
        self.gradient_error = 0.0 if jac else DIFFERENCED
        self.hessian_error = 1e-14 if hess or hessp else difference_error(self.size, exact_gradient=bool(jac))
        self._sizes = np.ones(self.size)
        # Whether the Hessian is banded but not diagonal, as a path's is. It is then cheap, and a diagonal is no use.
        self.chained = False

    def choose_curvature(self, x: Array, rows: Rows, sizes: Array) -> None:
        """Only sketch a Hessian that is too large to keep, unless it is given or has few diagonals."""
        if self.size > _BANDED_SIZE and self.jac and (self.form or self.size > WIDE):
            with suppress(DomainError):
                matrix = banded(self._product(x, rows, sizes), self.size)
                self.wide = matrix is None and self.size > WIDE and not self.hess
                self.chained = matrix is not None and matrix.count_nonzero() > self.size
        self._sizes = sizes

    def _groups(self, rows: Rows) -> Iterator[tuple[float, tuple[Any, ...]]]:
        """The user's mean weighs rows alike, so rows go to it in groups whose weights are within a factor of 2."""
        if self.form is None:
            yield float(rows.weights.sum()), ()
            return
        if rows.weights.min() == rows.weights.max():
            yield float(rows.weights.sum()), (self.form.restore(rows.features),)
            return
        levels = np.frexp(np.maximum(rows.weights, 1e-6 * rows.weights.max()))[1]
        for level in np.unique(levels):
            group = rows if np.ptp(levels) == 0 else rows[levels == level]
            yield float(group.weights.sum()), (self.form.restore(group.features),)

    def _summed(self, function: Callable[..., Any], x: Array, rows: Rows) -> Any:
        parts = [weight * function(x, *arguments) for weight, arguments in self._groups(rows)]
        return sum(parts[1:], parts[0])

    def value(self, x: Array, rows: Rows) -> float:
        return float(self._summed(self.fun, x, rows))

    def gradient(self, x: Array, rows: Rows) -> Array:
        self.spent += len(rows)
        if self.jac:
            return np.asarray(self._summed(self.jac, x, rows))
        return np.asarray(self.probe.jacobian(lambda u: np.array([self.value(u, rows)]), self.probe.clip(x))[0])

    def finite_rows(self, rows: Rows) -> Rows:
        return rows.finite_rows()

    def sweep(self, x: Array, rows: Rows, sampling: Sampling = EVERY_ROW) -> PassResult:
        given = len(rows)
        rows = rows.finite_rows()
        nothing = QuadraticModel(0.0, 0.0, np.zeros(self.size), Hessian.diagonal(np.zeros(self.size)))
        if not len(rows):
            return PassResult(nothing, (), RowCounts(rejected=given))
        weight = float(rows.weights.sum())
        value = self.value(x, rows)
        if sampling.cutoff == 0:
            return PassResult(nothing, (Rows.join([rows]),), RowCounts(len(rows), given - len(rows), weight, value))
        tally = RowCounts(len(rows), given - len(rows), weight, value)
        gradient, surprising = self._screened_gradient(x, rows, sampling)
        aside = (rows[surprising],) if surprising.any() else ()
        if aside:
            rows = rows[~surprising]
            if not len(rows):
                return PassResult(nothing, aside, tally)
            weight = float(rows.weights.sum())
            value = self.value(x, rows)
        picked = _evenly(rows, round(sampling.rate * len(rows)), sampling.phase)
        curvature = self._hessian(x, picked) if sampling.rate else nothing.curvature
        return PassResult(
            QuadraticModel(weight, value, gradient, curvature), aside, tally, (picked,) if sampling.draw else ()
        )

    def _screened_gradient(self, x: Array, rows: Rows, sampling: Sampling) -> tuple[Array, Array]:
        """The gradient of all but the outlying rows and those of great influence, and a mask of those."""
        if sampling.probes is None or math.isinf(sampling.cutoff) or self.form is None:
            return self.gradient(x, rows), np.zeros(len(rows), bool)
        aside = outlying(rows.features, _OUTLYING_SHARE)
        gradient, surprising = self._halved_gradient(x, rows[~aside], sampling)
        aside[~aside] = surprising
        return gradient, aside

    def _halved_gradient(self, x: Array, rows: Rows, sampling: Sampling) -> tuple[Array, Array]:
        """The gradient of all but the rows of great influence, which halving finds, and a mask of those."""
        assert sampling.probes is not None
        surprising = np.zeros(len(rows), bool)
        spans = [slice(start, min(start + _SCREENED, len(rows))) for start in range(0, len(rows), _SCREENED)]
        pending = [(span, self.gradient(x, rows[span])) for span in spans]
        gradient = np.zeros(self.size)
        usual = np.median([sampling.probes @ summed / (span.stop - span.start) for span, summed in pending], axis=0)
        while pending:
            span, span_gradient = pending.pop()
            count = span.stop - span.start
            if np.mean((sampling.probes @ span_gradient - (len(spans) > 4) * count * usual) ** 2) < sampling.cutoff:
                gradient += span_gradient
            elif count == 1:
                surprising[span] = True
            else:
                halves = slice(span.start, span.start + count // 2), slice(span.start + count // 2, span.stop)
                pending += [(half, self.gradient(x, rows[half])) for half in halves]
        return gradient, surprising

    def influence(self, x: Array, rows: Rows, root: Array, least: float = 0.0) -> tuple[Array, tuple[float, float]]:
        """If older rows weigh less, they leave first. Otherwise it is the size of a row's gradient in the metric.

        Outlying rows come before all others, however well they are fitted now.
        """
        if np.ptp(rows.weights) or self.form is None:
            return super().influence(x, rows, root)
        pulls = np.array([self.gradient(x, rows[i : i + 1]) for i in range(len(rows))]) @ root
        scores = np.mean((pulls - np.median(pulls, axis=0)) ** 2, axis=1)
        # Screening sees a row only if it stands out from the noise of its group.
        scores = np.maximum(scores, 9 * _SCREENED * np.minimum(scores, np.quantile(scores, 0.99)).mean())
        return np.where(outlying(rows.features, _HELD_OUTLYING_SHARE), scores.max() + scores, scores), (0.0, 0.0)

    def minibatch(self, x: Array, rows: Rows, sampling: Sampling = EVERY_ROW) -> Minibatch:
        finite = rows.finite_rows()
        rejected = len(rows) - len(finite)
        if not len(finite):
            return Minibatch(np.zeros(self.size), RowCounts(rejected=rejected), finite)
        counts = RowCounts(len(finite), rejected, float(finite.weights.sum()), self.value(x, finite))
        return Minibatch(self.gradient(x, finite), counts, finite)

    def curvature_of(self, x: Array, sample: Rows, sampling: Sampling) -> Hessian:
        return self._hessian(
            x, sample if self.hess else _evenly(sample, round(sampling.rate * len(sample)), sampling.phase)
        )

    def slope_lost(self, x: Array, direction: Array, batch: Minibatch) -> Callable[[float], float]:
        def lost(length: float) -> float:
            chord = self.probe.chord(x, -length * direction)
            try:
                if chord.start is x:
                    return float((batch.gradient - self.gradient(chord.end, batch.sample)) @ direction)
                return self._bend(chord, batch.sample) / length
            except DomainError:
                return math.inf

        return lost

    def _bend(self, chord: Chord, rows: Rows) -> float:
        """mᵀHm for the chord's whole move m, as 4·(f(start) − 2·f(middle) + f(end))/share². It takes no gradient."""
        points = (chord.start, 0.5 * (chord.start + chord.end), chord.end)
        start, middle, end = (self.value(x, rows) for x in points)
        rounding = _ROUNDING * abs(middle)
        return 4 * max(start - 2 * middle + end - rounding, 0.0) / chord.share**2

    def _product(self, x: Array, rows: Rows, sizes: Array) -> Callable[[Array], Array]:
        """v ↦ H·v, summed over the rows."""
        if hessp := self.hessp:
            return lambda v: np.asarray(self._summed(lambda u, *samples: hessp(u, *samples, v), x, rows))
        box = self.probe
        movable = box.movable
        reach = np.minimum(_PRODUCT_STEP * np.maximum(np.abs(x), sizes), 0.5 * (box.upper - box.lower))
        # Far enough inside the bounds for a step in any direction.
        centre = np.clip(x, box.lower + reach, box.upper - reach)
        here = self.gradient(centre, rows)

        def product(v: Array) -> Array:
            step = 1 / (largest(v[movable] / reach[movable]) or 1.0)
            change = self.gradient(centre + step * v, rows) - here
            return np.asarray(np.where(movable & (np.abs(change) > 1e-15 * np.abs(here)), change, 0.0) / step)

        return product

    def _hessian(self, x: Array, rows: Rows) -> Hessian:
        x = self.probe.clip(x)
        if self.hess:
            return Hessian(self._summed(self.hess, x, rows))
        if self.wide:
            product = self._product(x, _evenly(rows, _SKETCH_ROWS, 0.5), self._sizes)
            return sketch(product, np.maximum(np.abs(x), self._sizes), np.random.default_rng(0))
        for count in (_SPARSE_ROWS, max(_SPARSE_ROWS, _DENSE_ROWS_A_VARIABLE * self.size)):
            some = _evenly(rows, count, 0.5)
            if self.hessp:
                matrix = from_products(self._product(x, some, self._sizes), self.size)
            else:
                gradient = partial(self.gradient, rows=some) if self.jac else None
                matrix = self.probe.hessian(partial(self.value, rows=some), gradient, x)
                self.spent += 0 if self.jac else (self.size + 1) * len(some)
            # A variable that its bounds fix has no curvature, however many rows are taken.
            is_curved = sp.issparse(matrix) and matrix.diagonal()[self.probe.movable].all()
            if self.form is None or len(some) == len(rows) or is_curved:
                break
        return Hessian(0.5 * (matrix + matrix.T))


def _evenly(rows: Rows, count: int, phase: float) -> Rows:
    """One row at random from each of `count` equal stretches, weighted to stand for all."""
    if count >= len(rows):
        return rows
    count = max(count, 1)
    offsets = np.random.default_rng(int(phase * 2**32)).random(count)
    some = rows[((np.arange(count) + offsets) * len(rows) / count).astype(int)]
    return some.reweighted(rows.weights.sum() / some.weights.sum())
