"""A program in the form that the row-by-row kernels take, and the call of those kernels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, dense, padded
from ssqp_stream.kernels.jit import pointer
from ssqp_stream.kernels.tracking import layout
from ssqp_stream.kernels.tracking.addresses import listed
from ssqp_stream.kernels.tracking.layout import FILTERS, QPS, Bank, Scratch, Served, Setup
from ssqp_stream.kernels.tracking.loop import track
from ssqp_stream.problem.constraints.base import Affine
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import EstimatedQuantile, Huber, LogLink, Loss
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.kalman.banks import intercept_first
from ssqp_stream.solvers.settings import Settings

# For each Kalman filter, the variance that a row adds to a standardised coefficient and to the intercept, in units of
# the noise. A variance of q gives a memory of about 1/√q rows. The level of real streams moves far faster than slopes.
NOISES = np.array([[1e-6, 1e-5], [1e-4, 1e-3], [3e-3, 0.1], [3e-2, 3.0], [1e-2, 30.0]])
# The columns of a block of rows. The features follow.
WEIGHT, TIME, TARGET, FEATURES = range(4)
IMMEDIATE = Served(np.empty(0, np.int64), np.empty((0, 0)), np.empty((0, 0)), 1)


@dataclass(frozen=True)
class Tracker:
    """It holds no model's state, so one serves many models."""

    loss: Loss
    setup: Setup

    @classmethod
    def of(cls, program: Program, settings: Settings, anchor: Array | None, keyed: bool = False) -> "Tracker":
        """A curved constraint enters as its tangent at `anchor`, which cuts off no feasible point, or not at all."""
        model = program.objective
        constraints = program.constraints
        assert isinstance(model, LinearModel)
        at = constraints.clip(program.start) if anchor is None else anchor
        loss = model.loss
        rows = constraints.linearise(at)
        intercept = model.intercept
        matrix = dense(rows.jacobian)
        ends = np.array([rows.lower, rows.upper, constraints.scale])
        for block, span in zip(constraints.blocks, constraints.slices, strict=True):
            if anchor is None and not block.affine:
                ends[:2, span] = [[-np.inf], [np.inf]]
            elif not isinstance(block, Affine):
                ends[:2, span] += matrix[span] @ at - rows.values[span]
        lower = constraints.box_lower[-1]
        upper = constraints.box_upper[-1]
        if intercept and (lower > -np.inf or upper < np.inf):
            # The kernels' intercept is about the centres, so its bounds are a row.
            matrix = np.vstack([matrix, np.eye(1, model.size, model.width)])
            ends = np.column_stack([ends, [lower, upper, 0.0]])
        boxes = np.array([constraints.box_lower, constraints.box_upper, program.regulariser.l2])
        options = np.zeros(layout.OPTIONS)
        options[layout.PARAMETER] = loss._parameter(0.0)
        options[layout.QUADRATIC] = loss.quadratic
        options[layout.ROBUST] = isinstance(loss, Huber)
        options[layout.FINDS_THRESHOLD] = loss._revisable
        options[layout.INTERCEPT] = intercept
        options[layout.MEMORY] = settings.memory_rows or settings.memory_seconds or 0.0
        options[layout.TIMED] = bool(settings.memory_seconds)
        options[layout.LOG_LINK] = isinstance(loss, LogLink)
        options[layout.QUANTILE] = loss.quantile if isinstance(loss, EstimatedQuantile) else 0.0
        options[layout.KEYED] = keyed
        options[layout.EXPIRE] = program.keying.expire or 0.0
        noises = NOISES if settings.memory == "auto" else NOISES[:0]
        parts = options, noises, intercept_first(boxes, intercept), intercept_first(matrix, intercept), ends
        return cls(loss, Setup(*(np.array(part, float, order="C") for part in (*parts, np.empty((0, 0))))))

    def with_prior(self, prior: Array | None) -> "Tracker":
        """`prior` is as `Setup.prior`. The sums so far carry over."""
        assert prior is None or prior.shape == (self.size + 1, self.size + 1)
        table = np.empty((0, 0)) if prior is None else np.array(prior, float, order="C")
        tracker = Tracker(self.loss, self.setup._replace(prior=table))
        tracker.scratch.sums[:] = self.take_sums()
        return tracker

    @property
    def size(self) -> int:
        return int(self.setup.boxes.shape[1])

    @property
    def filters(self) -> int:
        return len(self.setup.noises)

    @property
    def past_width(self) -> int:
        """Of `Served.past`."""
        return (self.filters + 2) * self.size + 1

    @cached_property
    def scratch(self) -> Scratch:
        size = self.size
        rows = len(self.setup.matrix)
        return Scratch(
            np.zeros((8, max(size + 2, 16))),
            np.zeros((size, size + 1)),
            np.zeros((size + 2, size)),
            np.zeros((size + 2, size + 2)),
            np.zeros(size + 2, np.int64),
            np.zeros((self.filters + 1, size + rows)),
            np.zeros(QPS + 1),
        )

    def addresses(self, banks: Bank, rows: Array, owners: Array, served: Served = IMMEDIATE) -> Array:
        assert rows.shape == (len(owners), FEATURES + self.size - 1)
        assert banks.estimates.shape[1:] == (self.filters + 1, self.size)
        if len(served.slots):
            assert len(served.slots) == len(rows)
            assert 0 <= served.slots.min() <= served.slots.max() < len(served.table)
            assert served.table.shape[1] == FILTERS + self.filters + 1
            assert not len(served.past) or served.past.shape[1] == self.past_width
        return listed(pointer(self.loss.pointwise).address, banks, self.setup, self.scratch, rows, owners, served)

    def learn(self, banks: Bank, rows: Array, owners: Array, served: Served = IMMEDIATE) -> None:
        """`banks` changes in place, and so do the tables of `served`."""
        rows = np.require(rows, float, ["C", "W"])
        owners = np.require(owners, np.int64, ["C", "W"])
        track(self.addresses(banks, rows, owners, served))

    def visit(self, kernel: Callable[..., None], banks: Bank, models: Array, *arguments: Any) -> None:
        """Call a kernel that passes over these models, and has no rows."""
        models = np.require(models, np.int64, ["C", "W"])
        no_rows = np.empty((len(models), FEATURES + self.size - 1))
        kernel(self.addresses(banks, no_rows, models), *arguments)

    def solve(self, banks: Bank, models: Array) -> None:
        """Bring these models within the constraints again, which a row of negative weight asks for."""
        self.learn(banks, np.full((len(models), FEATURES + self.size - 1), -1.0), models)

    def take_sums(self) -> Array:
        sums = self.scratch.sums.copy()
        self.scratch.sums[:] = 0.0
        return sums


def served_width(settings: Settings) -> int:
    """Of `Served.table`."""
    return FILTERS + 1 + (len(NOISES) if settings.memory == "auto" else 0)


def packed(blocks: Sequence[Rows], width: int) -> Array:
    """These rows of up to `width` features, as one block for the kernels."""
    block = np.empty((sum(map(len, blocks)), FEATURES + width))
    start = 0
    for rows in blocks:
        part = block[start : start + len(rows)]
        part[:, WEIGHT] = rows.weights
        part[:, TARGET] = rows.target
        part[:, TIME] = 0.0 if rows.times is None else rows.times
        part[:, FEATURES:] = dense(padded(rows.features, width))
        start += len(rows)
    return block
