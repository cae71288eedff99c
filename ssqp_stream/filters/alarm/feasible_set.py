"""Intervals that must contain the true weights, if every error is within the bound.

Each sample confines the weights to a slab. The slabs that matter most are kept, with a box round what they allow, and
dropping a slab only widens the set. Every claim comes from an LP's multipliers and is checked here, as Neumaier and
Shcherbina do, so the LP solver's tolerance can widen an interval or delay an alarm, but cannot make either false.

Until the slabs bound every weight there is no box, and `unbounded` looks for a conflict among them.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import linprog
from scipy.special import comb

from ssqp_stream.arrays import Array
from ssqp_stream.filters.alarm.unbounded import best_fit
from ssqp_stream.filters.trackers.base import Layout

MOST_WEIGHTS = 64
# Rounding is allowed for at this share of the terms.
_ROUNDING = 1e-13
# Rows that are independent by less than this share are taken to be dependent.
_INDEPENDENT = 1e-8
# The slabs that are tested against the box at once.
_BATCH = 256


class _Polytope(NamedTuple):
    """The weights middle + radius·z for which A·z ≤ b and |z| ≤ 1."""

    A: Array
    b: Array
    middle: Array
    radius: Array


class FeasibleSet:
    """The weights that fit every sample since the last fault. All that it learns is in `state`."""

    def __init__(self, layout: Layout, bound: float, drift: float) -> None:
        self._size = size = layout.size
        self._bound = bound
        self._drift = drift
        self._feedback = layout.channels * layout.taps + np.arange(layout.feedback)
        # No polynomial with its roots in the unit disc has larger coefficients.
        self._most_feedback = comb(layout.feedback, np.arange(1, layout.feedback + 1))
        self._capacity = max(128, 4 * size * size + 32 * size)
        self._start()

    def _start(self) -> None:
        self.state = {
            "assumed": np.array([self._bound, self._drift]),
            "slabs": np.empty((0, self._size + 2)),  # a sample's number, its desired value and its regressor
            "box": np.tile([-np.inf, np.inf], (self._size, 1)),
            "boxed": np.zeros(1),  # the sample at which the box held
            "witness": np.zeros(self._size),  # weights that fit every slab
        }

    def take(self, slabs: Array) -> list[int]:
        """Returns the numbers of the samples with which no weights fit."""
        faults = []
        while len(slabs):
            advance = self._gather if np.isinf(self.state["box"]).any() else self._cut
            count, is_empty = advance(slabs[:_BATCH])
            if is_empty:
                # That sample may be the wrong one, so the new set starts after it.
                faults.append(int(slabs[count - 1, 0]))
                self._start()
            slabs = slabs[count:]
        return faults

    def _reach(self, now: Array | float) -> Array:
        """The most that the true weights can miss a reading by: bound·(1 + Σ|a|), for the feedback's weights a.

        The readings that are fed back have the same noise. The box limits a, and so does a plant that is not unstable.
        """
        state = self.state
        grown = self._drift * (np.asarray(now)[..., None] - state["boxed"][0])
        largest = np.abs(state["box"][self._feedback]).max(axis=1) + grown
        return np.asarray(self._bound * (1 + np.minimum(largest, self._most_feedback).sum(axis=-1)))

    def _doubted(self, slabs: Array) -> Array:
        """Which of them the witness does not fit."""
        errors = slabs[:, 1] - (slabs[:, 2:] * self.state["witness"]).sum(axis=1)
        return np.asarray(np.abs(errors) > self._reach(slabs[:, 0]))

    def _cut(self, batch: Array) -> tuple[int, bool]:
        """Take slabs until one needs an LP. Returns how many that was, and whether the set is now empty."""
        state = self.state
        X = batch[:, 2:]
        middle = state["box"].mean(axis=1)
        radius = np.diff(state["box"])[:, 0] / 2
        spread = (np.abs(X) * (radius + self._drift * (batch[:, :1] - state["boxed"]))).sum(axis=1)
        cuts = np.abs(batch[:, 1] - (X * middle).sum(axis=1)) + spread > self._reach(batch[:, 0])
        doubted = cuts & self._doubted(batch)
        count = _through_first(doubted | (len(state["slabs"]) + np.cumsum(cuts) >= self._capacity))
        state["slabs"] = np.vstack([state["slabs"], batch[:count][cuts[:count]]])
        now = batch[count - 1, 0]
        if doubted[count - 1] and self._is_empty(now):
            return count, True
        if len(state["slabs"]) >= self._capacity:
            self._prune(now)
        return count, False

    def _gather(self, batch: Array) -> tuple[int, bool]:
        """As `_cut`, while the slabs leave some weight unbounded."""
        state = self.state
        size = self._size
        held = len(state["slabs"]) + 1 + np.arange(len(batch))
        # Independent rows are sought at once, and then less often.
        sought = (held >= size) & ((held <= 2 * size) | (held % (2 * size) == 0) | (held >= self._capacity))
        doubted = self._doubted(batch)
        count = _through_first(doubted | sought)
        slabs = state["slabs"] = np.vstack([state["slabs"], batch[:count]])
        now = slabs[-1, 0]
        is_full = len(slabs) >= self._capacity
        independent = np.empty(0, int)
        if sought[count - 1]:
            units = np.abs(slabs[:, 2:]).max(axis=0)
            factor, order = qr((slabs[:, 2:] / np.where(units > 0, units, 1.0)).T, mode="r", pivoting=True)
            independent = order[:size]
            if abs(factor[size - 1, size - 1]) > _INDEPENDENT * abs(factor[0, 0]):
                self._enclose(slabs[independent], units, now)
                return count, self._is_empty(now)
        if not (doubted[count - 1] or is_full):
            return count, False
        widths = self._widths(slabs, now, np.zeros(size))
        state["witness"], is_empty = best_fit(slabs[:, 2:], slabs[:, 1], widths)
        if is_full:
            errors = np.abs(slabs[:, 1] - slabs[:, 2:] @ state["witness"]) / widths
            tightest = np.argsort(-errors, kind="stable")[: self._capacity // 2]
            state["slabs"] = slabs[np.union1d(tightest, independent)]
        return count, is_empty

    def _enclose(self, chosen: Array, units: Array, now: float) -> None:
        """The first box, round what these independent slabs allow."""
        state = self.state
        inverse = np.linalg.inv(chosen[:, 2:] / units) / units[:, None]
        middle = inverse @ chosen[:, 1]
        widths = self._widths(chosen, now, np.abs(middle)) + np.abs(chosen[:, 1] - chosen[:, 2:] @ middle)
        radius = 1.001 * np.abs(inverse) @ widths
        state["box"] = np.column_stack([middle - radius, middle + radius])
        state["boxed"] = np.array([now])

    def _widths(self, slabs: Array, now: float, largest: Array) -> Array:
        """Half of each slab's width, for the weights at sample `now`, which are no larger than `largest`."""
        sizes = np.abs(slabs[:, 2:])
        rounding = _ROUNDING * (np.abs(slabs[:, 1]) + sizes @ largest)
        # The feedback's weights may have drifted too since the slab's time.
        drifted = self._drift * (now - slabs[:, 0]) * (sizes.sum(axis=1) + self._bound * len(self._feedback))
        return np.asarray(self._reach(now) + drifted + rounding)

    def _scaled(self, now: float) -> _Polytope:
        """The set at sample `now`, in units of its box."""
        slabs = self.state["slabs"]
        box = self.state["box"]
        middle = box.mean(axis=1)
        radius = np.diff(box)[:, 0] / 2 + self._drift * (now - self.state["boxed"][0]) + _ROUNDING * np.abs(middle)
        widths = self._widths(slabs, now, np.abs(middle) + radius)
        rows = slabs[:, 2:] * radius / widths[:, None]
        errors = (slabs[:, 1] - slabs[:, 2:] @ middle) / widths
        return _Polytope(np.vstack([rows, -rows]), np.append(1 + errors, 1 - errors), middle, radius)

    def _is_empty(self, now: float) -> bool:
        """If it is not, the witness moves as deep into the set as it can."""
        A, b, middle, radius = self._scaled(now)
        cost = np.append(np.zeros(self._size), 1.0)
        found = _solve(cost, np.column_stack([A, -np.ones(len(b))]), b, [(-1, 1)] * self._size + [(None, None)])
        if found is None:
            return False
        self.state["witness"] = middle + radius * found[0][:-1]
        return _least(0 * middle, A, b, found[1]) > 0

    def _ends(self, now: float) -> tuple[Array, Array]:
        """The box round the set, and how near each slab comes to one of the points where they touch."""
        A, b, middle, radius = self._scaled(now)
        ends = np.tile([-1.0, 1.0], (self._size, 1))
        slack = np.full(len(b), np.inf)
        for j in range(self._size if len(b) else 0):
            for side, sign in enumerate((1, -1)):
                cost = sign * np.eye(self._size)[j]
                if found := _solve(cost, A, b, (-1, 1)):
                    ends[j, side] = sign * max(-1.0, _least(cost, A, b, found[1]))
                    slack = np.minimum(slack, b - A @ found[0])
        return middle[:, None] + radius[:, None] * np.sort(ends), slack.reshape(2, -1).min(axis=0)

    def _prune(self, now: float) -> None:
        state = self.state
        state["box"], slack = self._ends(now)
        state["boxed"] = np.array([now])
        state["slabs"] = state["slabs"][np.sort(np.argsort(slack, kind="stable")[: self._capacity // 2])]

    def intervals(self, now: int) -> Array:
        return self.state["box"].copy() if np.isinf(self.state["box"]).any() else self._ends(now)[0]


def _through_first(events: Array) -> int:
    """The count up to and including the first event, or of all if there is none."""
    return int(events.argmax()) + 1 if events.any() else len(events)


def _solve(cost: Array, A: Array, b: Array, bounds: Any) -> tuple[Array, Array] | None:
    """The point and the multipliers."""
    found = linprog(cost, A, b, bounds=bounds, method="highs-ds", options={"presolve": False})
    return (found.x, np.maximum(-found.ineqlin.marginals, 0.0)) if found.success else None


def _least(cost: Array, A: Array, b: Array, multipliers: Array) -> float:
    """A number that cost·z cannot be below where A·z ≤ b and |z| ≤ 1, whatever these multipliers of 0 or more."""
    rounding = _ROUNDING * (1 + multipliers @ (np.abs(b) + np.abs(A).sum(axis=1)))
    return float(-multipliers @ b - np.abs(cost + multipliers @ A).sum() - rounding)
