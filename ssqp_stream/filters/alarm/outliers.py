"""An alarm that a stated number of bad readings cannot raise.

The samples are dealt out to more feasible sets than those readings can spoil. A conflict in one set is then no fault,
but a conflict in every set is, since at least one of them holds only good readings.
"""

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.filters.alarm.feasible_set import FeasibleSet
from ssqp_stream.filters.settings import FilterSettings
from ssqp_stream.filters.trackers.base import Layout


class TolerantSet:
    """Used as a `FeasibleSet` is. A conflict is forgotten after `outlier_window` samples, so rare ones never add up."""

    def __init__(self, layout: Layout, bound: float, settings: FilterSettings) -> None:
        # A reading that is fed back spoils the next samples too. Dealt out in runs of that length, they reach two sets.
        self._run = layout.feedback + 1
        count = settings.outliers * (2 if layout.feedback else 1) + 1
        self._window = settings.outlier_window
        self._assumed = np.array([bound, settings.drift, settings.outliers])
        self._sets = [FeasibleSet(layout, bound, settings.drift) for _ in range(count)]
        self._conflicts = np.full(count, -np.inf)  # the sample of each set's last, since the last fault

    @property
    def state(self) -> dict[str, Array]:
        arrays = {f"{k}.{name}": array for k, part in enumerate(self._sets) for name, array in part.state.items()}
        return arrays | {"assumed": self._assumed, "conflicts": self._conflicts}

    @state.setter
    def state(self, state: dict[str, Array]) -> None:
        self._conflicts = state["conflicts"]
        for k, part in enumerate(self._sets):
            part.state = {name: state[f"{k}.{name}"] for name in part.state}

    def take(self, slabs: Array) -> list[int]:
        """Returns the numbers of the samples by which every set had a recent conflict."""
        owners = slabs[:, 0] // self._run % len(self._sets)
        conflicts = [(sample, k) for k, part in enumerate(self._sets) for sample in part.take(slabs[owners == k])]
        faults = []
        for sample, k in sorted(conflicts):
            self._conflicts[k] = sample
            if (sample - self._conflicts < self._window).all():
                faults.append(sample)
                self._conflicts[:] = -np.inf
        return faults

    def intervals(self, now: int) -> Array:
        """The hull of the sets that may hold only good readings."""
        suspect = now - self._conflicts < self._window
        ends = np.array([part.intervals(now) for part, skip in zip(self._sets, suspect, strict=True) if not skip])
        return np.column_stack([ends[:, :, 0].min(axis=0), ends[:, :, 1].max(axis=0)])
