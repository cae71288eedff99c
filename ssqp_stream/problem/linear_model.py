"""The objective of a linear model: the loss of z = w·features + b, with x = (w, b)."""

from collections.abc import Callable
from functools import partial
from operator import mul
from typing import Self

import numpy as np

from ssqp_stream.arrays import HUGE, Array, row_norms
from ssqp_stream.errors import InputError
from ssqp_stream.problem.dense.columns import ColumnMatrix
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.linear.constant import best_constant
from ssqp_stream.problem.linear.curvature import curvature_of_rows
from ssqp_stream.problem.linear.row_loss import RowLoss
from ssqp_stream.problem.linear.sampling import drawn_rows, subsamples
from ssqp_stream.problem.linear.scan import scan_rows
from ssqp_stream.problem.losses import Huber, LogLink, Loss, Squared
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.objective import EVERY_ROW, Minibatch, PassResult, Sampling
from ssqp_stream.problem.robust import tamed, winsorised
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sparse.names import MOST_BITS

# Past this width, the singular values of a factor would take seconds for each step.
_FACTORED_WIDTH = 1024
# A factor costs as much on sparse rows as on dense ones.
_FACTORED_SPARSE_WIDTH = 64


class LinearModel(RowLoss):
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
        super().__init__(loss, width, intercept, prior, sparse)
        self.wide = width > WIDE
        self.first_order = sparse and (first_order or self.wide)
        self.can_factor = width <= (_FACTORED_SPARSE_WIDTH if sparse else _FACTORED_WIDTH)

    def resized(self, width: int) -> "LinearModel":
        return LinearModel(self.loss, width, self.intercept, self.prior, self.sparse, self.first_order)

    def restricted(self, width: int) -> "LinearModel":
        """On some of its columns. Its curvature stays a sketch, however few are left."""
        model = self.resized(width)
        model.wide = True
        model.can_factor = False
        return model

    def with_loss(self, loss: Loss) -> Self:
        return type(self)(loss, self.width, self.intercept, self.prior, self.sparse, self.first_order)

    def with_prior(self, weight: float) -> "LinearModel":
        if not self.loss.may_be_unbounded:
            return self
        return LinearModel(self.loss, self.width, self.intercept, weight, self.sparse, self.first_order)

    def sweep(self, x: Array, rows: Rows, sampling: Sampling = EVERY_ROW) -> PassResult:
        if isinstance(rows.features, ColumnMatrix) and not sampling.subsample:
            rows = Rows(rows.features, np.ascontiguousarray(rows.target), np.ascontiguousarray(rows.weights))
        else:
            rows = rows.contiguous()
        scan = scan_rows(self, x, rows, sampling)
        hessian = self._curvature(rows, scan.picked, scan.marks, sampling)
        return PassResult(
            expansion=QuadraticModel(scan.weight, scan.value, scan.gradient, hessian),
            aside=(rows[scan.aside],) if len(scan.aside) else (),
            tally=scan.counts,
            drawn=(drawn_rows(self, x, rows, scan),) if sampling.draw else (),
            subsamples=subsamples(self, x, rows, scan, sampling.subsample) if sampling.subsample else (),
        )

    def minibatch(self, x: Array, rows: Rows, sampling: Sampling = EVERY_ROW) -> Minibatch:
        rows = rows.contiguous()
        scan = scan_rows(self, x, rows, sampling)
        picks_all = sampling.rate >= 1 or (rows.sparse and sampling.rate > 0 and not sampling.draw)
        sample = rows if picks_all and not scan.counts.rejected else drawn_rows(self, x, rows, scan)
        return Minibatch(scan.gradient, scan.counts, sample)

    def slope_lost(self, x: Array, direction: Array, batch: Minibatch) -> Callable[[float], float]:
        rows = batch.sample
        change = self.predictor(direction, rows.features)
        weighted = change * rows.weights
        if self.quadratic:
            return partial(mul, float(weighted @ change))
        predictor = self.predictor(x, rows.features)
        slopes = self._at(predictor, rows)[1]
        return lambda length: float((slopes - self._at(predictor - length * change, rows)[1]) @ weighted)

    def spread(self, rows: Rows) -> Hessian | None:
        # A wide sparse model takes its scales from its constraints' rows.
        if not len(rows) or (self.sparse and self.wide):
            return None
        rows = self.conformed(rows)
        return self._curvature(rows.contiguous(), np.arange(len(rows)), np.full(len(rows), 1 / len(rows)), EVERY_ROW)

    def initial_surrogate(self, draw: Callable[[], Rows], x: Array) -> QuadraticModel | None:
        """Far from its targets Huber's loss has no curvature to steer by. Least squares on tamed targets is close."""
        if not isinstance(self.loss, Huber) or self.first_order:
            return None
        rows = draw()
        if not rows.weights.sum():
            return None
        squared = LinearModel(Squared(), self.width, self.intercept, sparse=self.sparse)
        sampling = Sampling(factored=self.can_factor)
        self.spent += len(rows)
        return squared.sweep(x, winsorised(rows), sampling).expansion.mean()

    def conditioned(self, rows: Rows) -> tuple[Array | float, Rows]:
        if isinstance(self.loss, Huber):
            return 0.0, tamed(rows)
        centre = self.loss._prior_centre(rows) if self.intercept else 0.0
        if not centre:
            return 0.0, rows
        origin = np.append(np.zeros(self.width), centre)
        return origin, self.loss._with_offsets(rows, np.full(len(rows), centre))

    def influence(self, x: Array, rows: Rows, root: Array, least: float = 0.0) -> tuple[Array, tuple[float, float]]:
        """weight·leverage·(balance·ℓ′² + ℓ″ + least) of each row a, whose leverage is ‖rootᵀ·a‖²/size."""
        _, slope, curvature = self.pointwise(x, rows)
        # ℓ′² in units of its mean, so that it adds to ℓ″ whatever the target's units.
        balance = float(curvature.sum() / max(slope @ slope, 1 / HUGE))
        return self.exact_leverage(root, rows) * rows.weights * (balance * slope**2 + curvature + least), (balance, 1.0)

    def exact_leverage(self, root: Array, rows: Rows) -> Array:
        """‖rootᵀ·a‖²/size of each row a."""
        responses = np.asarray(rows.features @ root[: self.width])
        responses += self.intercept * root[-1]
        return np.asarray(row_norms(responses) ** 2 / self.size)

    @property
    def starts_at_level(self) -> bool:
        """Whether an intercept that is far off would spread over many columns, or take many steps."""
        return self.intercept and (self.wide or (self.sparse and not self.can_factor) or isinstance(self.loss, LogLink))

    def start(self, sample: Rows) -> Array:
        """0, but for an intercept that must fit these rows."""
        x = np.zeros(self.size)
        if self.starts_at_level and sample.weights.sum():
            x[-1] = self.best_constant(sample)
        return x

    def best_constant(self, sample: Rows) -> float:
        # The prior keeps it finite when the rows are all of one class.
        return best_constant(self.with_prior(0.1 / len(sample)), sample)

    def _curvature(self, rows: Rows, picked: Array, marks: Array, sampling: Sampling) -> Hessian:
        return curvature_of_rows(self, rows, picked, marks, sampling)
