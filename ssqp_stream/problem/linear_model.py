"""The objective of a linear model: the loss of z = w·features + b, with x = (w, b)."""

from collections.abc import Callable, Iterator
from functools import reduce
from operator import add

import numpy as np

from ssqp_stream.arrays import Array, row_norms
from ssqp_stream.errors import InputError, suggest
from ssqp_stream.problem import kernels
from ssqp_stream.problem.compiled import pointer
from ssqp_stream.problem.curvature import Curvature, Expansion
from ssqp_stream.problem.losses import LOSSES, Huber, Loss, Squared
from ssqp_stream.problem.objective import EVERY_ROW, Objective, Sampling, Sweep, Tally
from ssqp_stream.problem.rows import HUGE, Rows
from ssqp_stream.problem.sketch import WIDE, Sketch

# Rows per call of BLAS's rank-k update: enough to reach its speed, few enough to stay in cache.
_GRAM_BLOCK, _SKETCH_BLOCK = 512, 256
_MAX_HALVINGS = 100
# Where leverage is not wanted, the probes still find values that are too large.
_ANY_PROBES = np.array([[1.0], [-0.5]])


class LinearModel(Objective):
    def __init__(self, loss: Loss, width: int, intercept: bool) -> None:
        self.loss, self.width, self.intercept = loss, width, intercept
        self.size, self.wide = width + intercept, width > WIDE
        self.quadratic, self.separable = loss.quadratic, loss.separable

    def predictor(self, x: Array, features: Array) -> Array:
        return np.asarray(features @ x[: self.width] + (x[-1] if self.intercept else 0.0))

    def design(self, features: Array) -> Array:
        """The matrix A with A·x the predictor."""
        return np.column_stack([features, np.ones(len(features))]) if self.intercept else features

    def pointwise(self, x: Array, rows: Rows) -> Array:
        """ℓ, ℓ′ and ℓ″ of each row, as (3, n)."""
        return self._at(self.predictor(x, rows.features), rows)

    def _at(self, predictor: Array, rows: Rows) -> Array:
        out = np.empty((3, len(rows)))
        kernels.pointwise(*self._loss(), predictor, np.ascontiguousarray(rows.target), out)
        return out

    def value(self, x: Array, rows: Rows) -> float:
        return float(self.pointwise(x, rows)[0] @ rows.weights)

    def gradient(self, x: Array, rows: Rows) -> Array:
        return self._gradient(self.predictor(x, rows.features), rows)

    def _gradient(self, predictor: Array, rows: Rows) -> Array:
        slopes = self._at(predictor, rows)[1] * rows.weights
        return np.append(slopes @ rows.features, slopes.sum())[: self.size]

    def sweep(self, x: Array, rows: Rows, sampling: Sampling = EVERY_ROW) -> Sweep:
        features, target, weights = _contiguous(rows)
        shift = self._shift(features) if sampling.shift is None else sampling.shift
        vectors = np.zeros((3, self.width + 1))
        vectors[0, : self.size] = x
        vectors[1:, : self.size] = _ANY_PROBES if sampling.probes is None else sampling.probes
        gradient, marked, marks = np.zeros(self.width + 1), np.empty(len(rows), np.int64), np.empty(len(rows))
        weight, value, weight_all, value_all, listed = kernels.sweep(
            *self._loss(), features, target, weights, vectors, np.array(sampling.influence),
            sampling.rate, sampling.phase, sampling.cutoff, gradient, marked, marks,
        )  # fmt: skip
        marked, marks = marked[:listed], marks[:listed]
        picked, aside = marked[marks > 0], marked[marks == kernels.SURPRISING]
        rejected, marks = int(np.count_nonzero(marks == kernels.REJECTED)), marks[marks > 0]
        expansion = Expansion(weight, value, gradient[: self.size], self._gram(features, picked, marks, shift))
        tally = Tally(len(rows) - rejected, rejected, weight_all, value_all)
        drawn = (self._drawn(x, rows[picked], marks),) if sampling.draw else ()
        return Sweep(expansion, (rows[aside],) if len(aside) else (), tally, drawn)

    def _drawn(self, x: Array, picked: Rows, marks: Array) -> Rows:
        """A mark is weight·ℓ″/chance."""
        return Rows(picked.features, picked.target, marks / self.pointwise(x, picked)[2])

    def sound(self, rows: Rows) -> Rows:
        return rows.sound()

    def spread(self, rows: Rows) -> Curvature | None:
        """The rows' mean square: a metric for the coefficients that does not depend on the loss."""
        if not len(rows):
            return None
        features = np.ascontiguousarray(rows.features)
        return self._gram(features, np.arange(len(rows)), np.full(len(rows), 1 / len(rows)), self._shift(features))

    def stand_in(self) -> Objective | None:
        """Far from its targets Huber's loss has no curvature to steer by, and least squares is close."""
        return LinearModel(Squared(), self.width, self.intercept) if isinstance(self.loss, Huber) else None

    def with_prior(self, weight: float) -> "LinearModel":
        return LinearModel(type(self.loss)(weight), self.width, self.intercept) if self.loss.separable else self

    def influence(self, x: Array, rows: Rows, root: Array) -> tuple[Array, tuple[float, float]]:
        _, slope, curvature = self.pointwise(x, rows)
        leverage = row_norms(self.design(rows.features) @ root) ** 2 / self.size
        # ℓ′² in units of its mean, so that it adds to ℓ″ whatever the target's units.
        balance = float(curvature.sum() / max(slope @ slope, 1 / HUGE))
        return rows.weights * leverage * (balance * slope**2 + curvature), (balance, 1.0)

    def local_steps(self, x: Array, y: Array, rows: Rows, ends: Array, steps: Array, inverse: Array | None) -> Array:
        x = x.copy()
        inverse = np.empty((0, 0)) if inverse is None else np.ascontiguousarray(inverse)
        kernels.local_steps(*self._loss(), *_contiguous(rows), ends, steps, inverse, y, x)
        return x

    def guarded_step(self, x: Array, y: Array, rows: Rows, length: float, solve: Callable[[Array], Array]) -> Array:
        """x − length·H⁻¹(∇f(x) − y), shortened until it does not pass the rows' own minimum along the way."""
        predictor = self.predictor(x, rows.features)
        direction = solve(self._gradient(predictor, rows) - y)
        change = self.predictor(direction, rows.features)
        for _ in range(_MAX_HALVINGS):
            if (self._at(predictor - length * change, rows)[1] * rows.weights) @ change >= y @ direction:
                return x - length * direction
            length /= 2
        return x

    def start(self, sample: Rows) -> Array:
        """0, but a wide model's intercept fits these rows: its steps would spread a far offset over every column."""
        x = np.zeros(self.size)
        if self.wide and self.intercept and sample.weights.sum():
            # The prior keeps it finite when the rows are all of one class.
            model, far = self.with_prior(0.1 / len(sample)), float(np.abs(sample.target).max()) + 30
            ends = [-far, far]
            for _ in range(_MAX_HALVINGS):
                x[-1] = np.mean(ends)
                ends[int(model._at(np.full(len(sample), x[-1]), sample)[1] @ sample.weights >= 0)] = x[-1]
        return x

    def _loss(self) -> tuple[object, float]:
        return pointer(self.loss.pointwise), self.loss.parameter

    def _shift(self, features: Array) -> Array:
        """A typical row. Its entries are values that occur, so a constant column centres to exactly 0."""
        head = features[:15]
        head = head[(np.abs(head) < HUGE).all(axis=1)]
        if not self.intercept or not len(head):
            return np.zeros(self.width)
        return np.array(np.sort(head, axis=0)[len(head) // 2])

    def _gram(self, features: Array, picked: Array, marks: Array, shift: Array) -> Curvature:
        def blocks(count: int) -> Iterator[Array]:
            block = np.empty((min(count, len(picked)), self.width + 1))
            for start in range(0, max(len(picked), 1), count):
                part = slice(start, start + count)
                kernels.gather(features, picked[part], marks[part], shift, filled := block[: len(picked[part])])
                yield filled

        if self.wide:
            return reduce(add, (Sketch.of(block, shift if self.intercept else None) for block in blocks(_SKETCH_BLOCK)))
        gram = reduce(add, (block.T @ block for block in blocks(_GRAM_BLOCK)))
        return Curvature(gram, shift) if self.intercept else Curvature(gram[:-1, :-1])


def _contiguous(rows: Rows) -> tuple[Array, Array, Array]:
    return np.ascontiguousarray(rows.features), np.ascontiguousarray(rows.target), np.ascontiguousarray(rows.weights)


def make_loss(name: str, delta: float | None, sample: Rows) -> Loss:
    """The named loss. Huber's δ, if not given, comes from `sample`."""
    if name not in LOSSES:
        raise InputError(f"There is no loss {name!r}. {suggest(name, LOSSES)}")
    if LOSSES[name] is not Huber:
        return LOSSES[name]()
    if delta is not None and not delta > 0:
        raise InputError(f"delta is {delta}; Huber's threshold must be above 0.")
    return Huber(_huber_threshold(sample) if delta is None else float(delta))


def _huber_threshold(sample: Rows) -> float:
    """1.345 robust standard deviations of the residuals, which is 95% efficient under Gaussian noise."""
    if not len(sample):
        return 1.0
    centred = residuals = sample.target - np.median(sample.target)
    features = sample.features - sample.features.mean(axis=0)
    spread = features.std(axis=0)
    design = np.column_stack([features / np.where(spread > 0, spread, 1.0), np.ones(len(sample))])
    if len(sample) >= 3 * design.shape[1]:
        # A few steps towards least absolute deviations, so that outliers do not inflate the residuals.
        for _ in range(6):
            root = 1 / np.sqrt(np.maximum(np.abs(residuals), np.median(np.abs(residuals)) or 1.0))
            residuals = centred - design @ np.linalg.lstsq(design * root[:, None], centred * root, rcond=1e-7)[0]
    scale = 1.4826 * float(np.median(np.abs(residuals)))
    # On data that fit exactly, a threshold at rounding level would turn the loss into |r|.
    return 1.345 * max(scale, 1e-3 * float(np.abs(centred).mean())) or 1.0
