"""What has been read, whether or not it changed the model."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

# After this many rejected rows with no good one among them, the job is not healthy.
_BAD_RUN = 100


class WorkerReading(NamedTuple):
    """The records that one worker has read since the solver started, and those that wait for it."""

    records: int
    lag: int | None


@dataclass(frozen=True)
class Reading:
    """The solver's account of its source."""

    used: int
    rejected: int
    lag: int | None = None
    reasons: Mapping[str, int] = field(default_factory=dict)
    scored: int = 0  # events that have had a prediction
    workers: Sequence[WorkerReading] = ()
    served: Mapping[str, Any] | None = None  # what the live page shows of the predictions

    @property
    def good(self) -> int:
        return self.used + self.scored


class Counters:
    """Totals that never fall. Prometheus takes a fall for a reset, and would add the whole total to its rates.

    Work since the last checkpoint is done again after a crash, so the totals stand still until it has been.
    """

    def __init__(
        self, shown: Mapping[str, int] | None = None, save: Callable[[dict[str, int]], None] | None = None
    ) -> None:
        """`shown` is what an earlier run last gave to `save`."""
        self._shown = dict(shown or {})
        self._save = save
        self._lock = threading.Lock()
        self.reading: Reading | None = None
        self._last_good: Reading | None = None
        self._last_good_time = time.monotonic()

    def record(self, reading: Reading) -> None:
        if self._last_good is None or reading.good > self._last_good.good:
            self._last_good = reading
            self._last_good_time = time.monotonic()
        self.reading = reading

    def show(self, totals: Mapping[str, int]) -> dict[str, int]:
        with self._lock:
            highest = {name: max(total, self._shown.get(name, 0)) for name, total in totals.items()}
            if not highest.items() <= self._shown.items():
                self._shown |= highest
                if self._save:
                    self._save(self._shown)
            return highest

    @property
    def seconds_since_good_row(self) -> float:
        """Or since this run began."""
        return time.monotonic() - self._last_good_time

    @property
    def trouble(self) -> str | None:
        now = self.reading
        good = self._last_good
        if now is None or good is None:
            return None
        before = good if now.good else Reading(0, 0)
        count = now.rejected - before.rejected
        if count < (_BAD_RUN if now.good else 1):
            return None
        commonest = (Counter(now.reasons) - Counter(before.reasons)).most_common(1)
        cause = f", most because {commonest[0][0]}" if commonest else ""
        return f"The last {count:,} rows were all rejected{cause}."
