"""The objective of a model with K linear predictors: the loss of z = Wᵀ·features + b."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from ssqp_stream.arrays import HUGE, Array, Matrix, largest
from ssqp_stream.errors import InputError
from ssqp_stream.problem.hessian import NO_CURVATURE, Hessian, QuadraticModel
from ssqp_stream.problem.linear.curvature import typical_row
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Loss, Quantiles, Squared, VectorLoss
from ssqp_stream.problem.losses.vector import Bends, Derivatives
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.objective import EVERY_ROW, Minibatch, PassResult, RowCounts, Sampling
from ssqp_stream.problem.outputs.curvature import block_hessian, block_sketch, weighted_gram
from ssqp_stream.problem.outputs.names import OutputNames, suffix_of
from ssqp_stream.problem.robust import residual_quantiles, tamed, winsorised
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sparse.curvature import shift_of
from ssqp_stream.problem.sparse.names import MOST_BITS, Names
from ssqp_stream.problem.subsample import draws

# A pass takes about so many predictors at a time, which keeps its arrays in the cache.
_BLOCK_VALUES = 1 << 16
_LEAST_BLOCK = 512


class _Scan(NamedTuple):
    """What a pass found in some finite rows."""

    value: float
    gradient: Array
    picked: Array
    factors: Array  # for each of those, one over its chance of being picked


class MultiOutputModel(FeatureModel):
    """As `LinearModel`, for a `VectorLoss`."""

    loss: VectorLoss

    def __init__(
        self,
        loss: Loss,
        width: int,
        intercept: bool,
        prior: float = 0.0,
        sparse: bool = False,
        first_order: bool = False,
    ) -> None:
        assert isinstance(loss, VectorLoss)
        super().__init__(loss, width, intercept, prior, sparse, len(loss.outputs))
        if width * self.outputs > 1 << MOST_BITS:
            raise InputError(
                f"A model may have 2**{MOST_BITS} coefficients, and this has {width:,} for each of {self.outputs}"
                " outputs. Hash the columns into fewer."
            )
        self.predictor_shape = (self.outputs,)
        self.wide = self.size > WIDE
        self.first_order = sparse and (first_order or self.wide)

    def with_loss(self, loss: Loss) -> Self:
        return type(self)(loss, self.width, self.intercept, self.prior, self.sparse, self.first_order)

    def with_prior(self, weight: float) -> Self:
        if not self.may_be_unbounded:
            return self
        return type(self)(self.loss, self.width, self.intercept, weight, self.sparse, self.first_order)

    @property
    def one_output(self) -> LinearModel:
        """A model of the same columns, in whose terms one output's constraints are written."""
        return LinearModel(Squared(), self.width, self.intercept, sparse=self.sparse)

    def table(self, x: Array) -> Array:
        """A view with a row for each column, then one for the intercepts, and a column for each output."""
        return x.reshape(-1, self.outputs)

    def predictor(self, x: Array, features: Matrix) -> Array:
        """(n, K)"""
        return self._predictors(x, features).T

    def _predictors(self, x: Array, features: Matrix) -> Array:
        """(K, n)"""
        table = self.table(x)
        predictors = np.ascontiguousarray(table[: self.width].T @ features.T)
        if self.intercept:
            predictors += table[-1][:, None]
        return predictors

    def _summed(self, factors: Array, features: Matrix) -> Array:
        """Σ a ⊗ factor over the rows, for (K, n) factors."""
        return np.append((factors @ features).T, factors.sum(axis=1))[: self.size]

    def derivatives(self, x: Array, rows: Rows) -> Derivatives:
        return self.loss.pointwise(self._predictors(x, rows.features), rows.target, self.prior, self.sparse)

    def losses_at(self, predictor: Array, rows: Rows) -> Array:
        return self.loss.pointwise(np.ascontiguousarray(predictor.T), rows.target, self.prior).values

    def _blocks(self, rows: Rows) -> list[tuple[int, Rows]]:
        """With where each starts. A block costs a gradient, so it has more values than that does."""
        if self.sparse:
            length = max(_LEAST_BLOCK, max(_BLOCK_VALUES, 4 * self.size) // self.outputs)
        else:
            length = max(_LEAST_BLOCK, 2 * _BLOCK_VALUES // (self.width + 4 * self.outputs))
        if len(rows) <= length:
            return [(0, rows)]
        plain = Rows(rows.features, rows.target, rows.weights)
        return [(start, plain[start : start + length]) for start in range(0, len(rows), length)]

    def value(self, x: Array, rows: Rows) -> float:
        return sum(float(self.derivatives(x, block).values @ block.weights) for _, block in self._blocks(rows))

    def gradient(self, x: Array, rows: Rows) -> Array:
        self.spent += len(rows)
        gradient = np.zeros(self.size)
        for _, block in self._blocks(rows):
            gradient += self._summed(self.derivatives(x, block).slopes * block.weights, block.features)
        return gradient

    def influences(self, probes: Array, rows: Rows, found: Derivatives) -> tuple[Array, Array]:
        """For each row, the means over the probes v of vᵀ·∇²ℓ·v, which is its leverage, and of (v·∇ℓ)²."""
        leverage = np.zeros(len(rows))
        pull = np.zeros(len(rows))
        for probe in probes:
            change = self._predictors(probe, rows.features)
            leverage += np.abs(np.einsum("ki,ki->i", change, found.bends.times(change)))
            pull += np.einsum("ki,ki->i", change, found.slopes) ** 2
        return np.minimum(leverage / len(probes), HUGE), np.minimum(pull / len(probes), HUGE)

    def _chances(self, rows: Rows, found: Derivatives, sampling: Sampling) -> Array:
        """Half of a row's chance of being picked follows its influence."""
        # All sparse rows cost little more than a sample, and a sample would miss the rare columns.
        if sampling.rate >= 1 or (rows.sparse and sampling.rate > 0 and not sampling.draw):
            return np.ones(len(rows))
        if sampling.probes is None or not sampling.rate:
            return np.full(len(rows), sampling.rate)
        leverage, pull = self.influences(sampling.probes, rows, found)
        return np.asarray(np.minimum(1.0, 0.5 * sampling.rate * (1 + leverage + sampling.influence[0] * pull)))

    def _scan(self, x: Array, rows: Rows, sampling: Sampling) -> _Scan:
        value = 0.0
        gradient = np.zeros(self.size)
        chances = np.empty(len(rows))
        for start, block in self._blocks(rows):
            found = self.derivatives(x, block)
            value += float(found.values @ block.weights)
            gradient += self._summed(found.slopes * block.weights, block.features)
            chances[start : start + len(block)] = self._chances(block, found, sampling)
        is_partial = 0 < sampling.rate < 1
        picked = np.flatnonzero(draws(sampling.phase, len(rows)) < chances if is_partial else chances)
        self.spent += len(rows)
        return _Scan(value, gradient, picked, 1 / chances[picked])

    def _usable(self, rows: Rows) -> Rows:
        rows = rows.contiguous()
        values = rows.features.data if rows.sparse else rows.features.ravel()
        with np.errstate(over="ignore"):
            return rows if values @ values + largest(rows.target) < HUGE else rows.finite_rows()

    def minibatch(self, x: Array, rows: Rows, sampling: Sampling = EVERY_ROW) -> Minibatch:
        usable = self._usable(rows)
        scan = self._scan(x, usable, sampling)
        counts = RowCounts(len(usable), len(rows) - len(usable), float(usable.weights.sum()), scan.value)
        sample = usable if len(scan.picked) == len(usable) else usable[scan.picked]
        return Minibatch(scan.gradient, counts, sample.reweighted(scan.factors))

    def sweep(self, x: Array, rows: Rows, sampling: Sampling = EVERY_ROW) -> PassResult:
        """A cutoff of 0 sets every row aside, and no other sets any."""
        batch = self.minibatch(x, rows, sampling)
        if not sampling.cutoff:
            nothing = QuadraticModel(0.0, 0.0, np.zeros(self.size), self.curvature_of(x, batch.sample[:0], sampling))
            return PassResult(nothing, (Rows.join([self._usable(rows)]),), batch.counts)
        curvature = self.curvature_of(x, batch.sample, sampling) if sampling.rate else NO_CURVATURE
        expansion = QuadraticModel(batch.counts.weight, batch.counts.loss, batch.gradient, curvature)
        return PassResult(expansion, (), batch.counts, drawn=(batch.sample,) if sampling.draw else ())

    def shift_for(self, rows: Rows, given: Array | None = None) -> Array | None:
        """The point about which to keep their curvature. For sparse rows, a given one would fill every column."""
        if not self.intercept:
            return None
        if rows.sparse:
            return shift_of(rows.features)
        return typical_row(self, rows.features) if given is None else given

    def curvature_of(self, x: Array, sample: Rows, sampling: Sampling) -> Hessian:
        bends = self.derivatives(x, sample).bends.scaled(sample.weights)
        shift = self.shift_for(sample, sampling.shift)
        if self.wide:
            return block_sketch(sample.features, bends, shift)
        if self.linked and sample.weights.any() and not x[: self.width * self.outputs].any():
            # Every row has the same probabilities, so the Hessian is a Kronecker product.
            mean = block_hessian(np.ones((len(sample), 1)), bends, self.outputs, None).matrix / sample.weights.sum()
            return Hessian(np.kron(weighted_gram(sample.features, sample.weights, shift), mean), shift)
        return block_hessian(sample.features, bends, self.outputs, shift)

    def slope_lost(self, x: Array, direction: Array, batch: Minibatch) -> Callable[[float], float]:
        rows = batch.sample
        predictors = self._predictors(x, rows.features)
        change = self._predictors(direction, rows.features)
        weighted = change * rows.weights

        def slope(length: float) -> float:
            return float(
                np.vdot(self.loss.pointwise(predictors - length * change, rows.target, self.prior)[1], weighted)
            )

        first = slope(0.0)
        return lambda length: first - slope(length)

    def bends(self, x: Array, rows: Rows) -> tuple[Array | None, list[tuple[Rows, Bends]]]:
        """The blocks come with their curvatures, since slicing them again would cost as much as a product."""
        blocks = [block for _, block in self._blocks(self._usable(rows))]
        return None, [(block, self.derivatives(x, block).bends.scaled(block.weights)) for block in blocks]

    def add_hessian_product(self, rows: Rows, bends: list[tuple[Rows, Bends]], vector: Array, out: Array) -> None:
        for block, of_block in bends:
            out += self._summed(of_block.times(self._predictors(vector, block.features)), block.features)

    def _for_each_output(self, hessian: Hessian) -> Hessian:
        return Hessian(np.kron(hessian.matrix, np.eye(self.outputs)), hessian.shift)

    def spread(self, rows: Rows) -> Hessian | None:
        one = None if self.wide else self.one_output.spread(rows)
        return one and self._for_each_output(one)

    def initial_surrogate(self, draw: Callable[[], Rows], x: Array) -> QuadraticModel | None:
        """For quantiles: least squares on tamed targets, each moved by its quantile of the residuals."""
        if not isinstance(self.loss, Quantiles) or self.wide or self.first_order:
            return None
        rows = draw()
        if not rows.weights.sum():
            return None
        self.spent += len(rows)
        tame = winsorised(rows)
        moves = residual_quantiles(rows, self.loss.quantile)
        each = [
            self.one_output.sweep(np.ascontiguousarray(own), replace(tame, target=tame.target + move)).expansion.mean()
            for own, move in zip(self.table(x).T, moves, strict=True)
        ]
        gradient = np.column_stack([one.gradient for one in each]).ravel()
        return QuadraticModel(1.0, sum(one.value for one in each), gradient, self._for_each_output(each[0].curvature))

    def conditioned(self, rows: Rows) -> tuple[Array | float, Rows]:
        return 0.0, rows if self.linked else tamed(rows)

    @property
    def starts_at_level(self) -> bool:
        return self.intercept and not self.linked

    def start(self, sample: Rows) -> Array:
        """0, but for intercepts that fit these rows."""
        x = np.zeros(self.size)
        if self.intercept and sample.weights.sum():
            self.table(x)[-1] = self.loss._levels(sample)
        return x

    def by_output(self, x: Array) -> Mapping[str, Array]:
        return dict(zip(map(suffix_of, self.loss.outputs), self.table(x).T, strict=True))

    def coefficient_names(self, names: Sequence[str]) -> Sequence[str]:
        if isinstance(names, Names):
            return OutputNames(names, self.width, self.loss.outputs)
        return [name + suffix_of(output) for name in names for output in self.loss.outputs]

    def described(self, x: Array) -> dict[str, Any]:
        outputs = self.loss.outputs
        intercepts = self.table(x)[-1] if self.intercept else np.zeros(self.outputs)
        fields = {
            "intercept": None,
            "outputs": outputs,
            "intercepts": dict(zip(outputs, intercepts.tolist(), strict=True)),
        }
        if isinstance(self.loss, Quantiles):
            fields["delta"] = max(self.loss.delta)
        return fields
