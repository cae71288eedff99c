"""What a stream keeps of its rows for its statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ssqp_stream.arrays import Array
from ssqp_stream.problem.inference.groups import Group, Seen
from ssqp_stream.problem.over_rows.sampled import Sample
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.columns import ColumnChange, if_any
from ssqp_stream.solvers.online.workers import Version
from ssqp_stream.solvers.statistics.moments import Moments


@dataclass(frozen=True)
class Summaries:
    """Each statistic names the field that holds its summary. The fields are stored, so a new one needs a default."""

    moments: Moments = field(default_factory=Moments)
    waiting: Rows | None = None  # the latest rows, which are measured once the model has learnt more
    seen: Seen = field(default_factory=dict)
    penalties: Array | None = None  # the found l2, for the summed loss
    tuned: int = 0  # the rows when they were found
    weight: float = 0.0  # of the summed loss
    left: Sequence[str] = ()  # the features that some row has had far outside their knots
    kept: Mapping[str, Any] = field(default_factory=dict)  # of each constraint over the rows, by what it is

    def moved(self, change: ColumnChange) -> "Summaries":
        """On other columns. Errors under a model that lacked a feature say nothing of one that has it."""
        seen = {
            key: {label: _moved_group(group, change) for label, group in groups.items()}
            for key, groups in self.seen.items()
        }
        kept = {name: _moved_kept(each, change) for name, each in self.kept.items()}
        moved = replace(self, seen=seen, kept=kept, penalties=if_any(change.vector, self.penalties))
        if change.gains_features and change.intercept:
            return replace(moved, moments=Moments(), waiting=None)
        moments = replace(
            self.moments,
            bread=if_any(change.hessian, self.moments.bread),
            meat=if_any(change.hessian, self.moments.meat),
            levers=if_any(change.rows, self.moments.levers),
        )
        return replace(moved, moments=moments, waiting=if_any(change.rows, self.waiting))


@dataclass(frozen=True)
class Measured:
    """What a round's usable rows add to the summaries."""

    rows: int
    weight: float
    summaries: Mapping[str, Any]  # by field, of the statistics that do not depend on the model
    # The others need the rows. Some are here, and the rest stay with these workers.
    waiting: Sequence[Rows]
    holders: Mapping[int, Version] = field(default_factory=dict)


def _moved_group(group: Group, change: ColumnChange) -> Group:
    return replace(group, parts=[change.rows(part) for part in group.parts])


def _moved_kept(kept: Any, change: ColumnChange) -> Any:
    """A control variate is lost unless columns are only added, which leaves a plain sample."""
    kept = replace(kept, rows=change.rows(kept.rows))
    if not isinstance(kept, Sample) or kept.remainder is None:
        return kept
    if not change.only_appends:
        return replace(kept, remainder=None)
    old = kept.remainder
    hessian = None if old.hessian is None else change.vector(change.vector(old.hessian).T)
    remainder = replace(old, origin=change.vector(old.origin), gradient=change.vector(old.gradient), hessian=hessian)
    return replace(kept, remainder=remainder)
