"""Intervals that must contain the true weights, if every error is within the bound.

Each sample confines the weights to a slab. The slabs that matter most are kept, with a box round what they allow, and
dropping a slab only widens the set. Every claim comes from an LP's multipliers and is checked here, as Neumaier and
Shcherbina do, so the LP solver's tolerance can widen an interval or delay an alarm, but cannot make either false.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import linprog

from ssqp_stream.arrays import Array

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

    def __init__(self, size: int, bound: float, drift: float) -> None:
        self._size = size
        self._bound = bound
        self._drift = drift
        self._capacity = max(128, 4 * size * size + 32 * size)
        self._start()

    def _start(self) -> None:
        self.state = {
            "assumed": np.array([self._bound, self._drift]),
            "slabs": np.empty((0, self._size + 2)),  # a sample's number, its desired value and its regressor
            "box": np.tile([-np.inf, np.inf], (self._size, 1)),
            "boxed": np.zeros(1),  # the sample at which the box held
            "witness": np.zeros(self._size),  # weights that fit every slab, once there is a box
        }

    def take(self, slabs: Array) -> list[int]:
        """Returns the numbers of the samples with which no weights fit."""
        faults = []
        while len(slabs):
            state = self.state
            if np.isinf(state["box"]).any():
                if self._begin(slabs[0]):
                    faults.append(int(slabs[0, 0]))
                slabs = slabs[1:]
                continue
            batch = slabs[:_BATCH]
            X = batch[:, 2:]
            middle = state["box"].mean(axis=1)
            radius = np.diff(state["box"])[:, 0] / 2
            reach = (np.abs(X) * (radius + self._drift * (batch[:, :1] - state["boxed"]))).sum(axis=1)
            cuts = np.abs(batch[:, 1] - (X * middle).sum(axis=1)) + reach > self._bound
            doubted = cuts & (np.abs(batch[:, 1] - (X * state["witness"]).sum(axis=1)) > self._bound)
            events = np.flatnonzero(doubted | (len(state["slabs"]) + np.cumsum(cuts) >= self._capacity))
            count = events[0] + 1 if len(events) else len(batch)
            state["slabs"] = np.vstack([state["slabs"], batch[:count][cuts[:count]]])
            slabs = slabs[count:]
            now = batch[count - 1, 0]
            if doubted[count - 1] and self._is_empty(now):
                # That sample may be the wrong one, so the new set starts after it.
                faults.append(int(now))
                self._start()
            elif len(state["slabs"]) >= self._capacity:
                self._prune(now)
        return faults

    def _begin(self, slab: Array) -> bool:
        """Gather slabs until they bound every weight. Returns whether this one is a fault."""
        state = self.state
        size = self._size
        if not slab[2:].any():
            return bool(abs(slab[1]) > self._bound)
        slabs = state["slabs"] = np.vstack([state["slabs"], slab])
        # Independent rows are sought at once, and then less and less often.
        if len(slabs) < size or (len(slabs) > 2 * size and len(slabs) < self._capacity and len(slabs) % (2 * size)):
            return False
        units = np.abs(slabs[:, 2:]).max(axis=0)
        factor, order = qr((slabs[:, 2:] / np.where(units > 0, units, 1.0)).T, mode="r", pivoting=True)
        if abs(factor[size - 1, size - 1]) <= _INDEPENDENT * abs(factor[0, 0]):
            state["slabs"] = slabs[np.sort(order[:size])] if len(slabs) >= self._capacity else slabs
            return False
        chosen = slabs[order[:size]]
        inverse = np.linalg.inv(chosen[:, 2:] / units) / units[:, None]
        middle = inverse @ chosen[:, 1]
        widths = self._widths(chosen, slab[0], np.abs(middle)) + np.abs(chosen[:, 1] - chosen[:, 2:] @ middle)
        radius = 1.001 * np.abs(inverse) @ widths
        state["box"] = np.column_stack([middle - radius, middle + radius])
        state["boxed"] = slab[:1].copy()
        if empty := self._is_empty(slab[0]):
            self._start()
        return empty

    def _widths(self, slabs: Array, now: float, largest: Array) -> Array:
        """Half of each slab's width, for the weights at sample `now`, which are no larger than `largest`."""
        sizes = np.abs(slabs[:, 2:])
        rounding = _ROUNDING * (np.abs(slabs[:, 1]) + sizes @ largest)
        return np.asarray(self._bound + self._drift * (now - slabs[:, 0]) * sizes.sum(axis=1) + rounding)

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


def _solve(cost: Array, A: Array, b: Array, bounds: Any) -> tuple[Array, Array] | None:
    """The point and the multipliers."""
    found = linprog(cost, A, b, bounds=bounds, method="highs-ds", options={"presolve": False})
    return (found.x, np.maximum(-found.ineqlin.marginals, 0.0)) if found.success else None


def _least(cost: Array, A: Array, b: Array, multipliers: Array) -> float:
    """A number that cost·z cannot be below where A·z ≤ b and |z| ≤ 1, whatever these multipliers of 0 or more."""
    rounding = _ROUNDING * (1 + multipliers @ (np.abs(b) + np.abs(A).sum(axis=1)))
    return float(-multipliers @ b - np.abs(cost + multipliers @ A).sum() - rounding)
