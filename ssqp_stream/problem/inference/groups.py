"""Groups of the source's own rows, and the few rows that stand for each in a constraint."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ssqp_stream.arrays import Array, canonical, dense
from ssqp_stream.errors import InputError
from ssqp_stream.problem.rows import Rows

MOST_GROUPS = 64
_LEAST_WEIGHT = 1e-100


@dataclass(frozen=True)
class Grouping:
    """The rows that satisfy `where`, by their value in `column`. Without a column they are one group."""

    column: str | None
    where: str | None
    # What is summarised of each group: its mean, all its rows, or nothing, if it only marks the rows of a rule.
    needs: Literal["mean", "rows", "marks"]
    # Whether labels that differ in case or in a final full stop are one group, as in a text table.
    folds: bool = field(default=False, compare=False)

    def identity(self, label: str) -> str:
        """What the labels of one group have in common."""
        return (label.lower().removesuffix(".") or label) if self.folds else label

    @property
    def key(self) -> str:
        return json.dumps([self.column, self.where, self.needs])


@dataclass(frozen=True)
class Group:
    """Weighted rows that stand for `count`. They are `sampled` if some have been dropped at random."""

    parts: Sequence[Rows]
    count: int
    sampled: bool = False

    @property
    def rows(self) -> Rows:
        return self.parts[0] if len(self.parts) == 1 else Rows.join(self.parts)

    def faded(self, keep: float) -> "Group":
        """A group that has long had no row keeps some weight, so that it still has a mean."""
        if sum(part.weights.sum() for part in self.parts) * keep < _LEAST_WEIGHT:
            return self
        return replace(self, parts=[part.reweighted(keep) for part in self.parts])


Groups = Mapping[str, Group]  # by label
# By the key of their grouping.
Seen = Mapping[str, Groups]


def _mean(rows: Rows) -> Rows:
    shares = rows.weights / (weight := rows.weights.sum())
    if rows.sparse:
        return Rows(canonical(canonical(shares[None, :]) @ rows.features), np.zeros(1), np.array([weight]))
    # About one of the rows, so that a large offset costs no digits.
    return Rows(rows.features[:1] + shares @ (rows.features - rows.features[0]), np.zeros(1), np.array([weight]))


def check_count(grouping: Grouping, labels: Iterable[str]) -> None:
    if len(set(map(grouping.identity, labels)) - {""}) > MOST_GROUPS:
        raise InputError(f"The group {grouping.column!r} has over {MOST_GROUPS} values. Merge some, or choose another.")


def grouped(groupings: Sequence[Grouping], rows: Rows) -> Seen:
    """The rows are finite, and have a label for each grouping. A row whose label is empty is in no group."""
    rows = rows.with_weight()
    if not len(rows):
        return {}
    seen = {}
    for index, grouping in enumerate(groupings):
        if grouping.needs == "marks":
            continue
        assert rows.groups is not None
        column = rows.groups[:, index].tolist()
        labels = {label: code for code, label in enumerate(set(column))}
        codes = np.fromiter(map(labels.__getitem__, column), np.int64, len(column))
        check_count(grouping, labels)
        groups = {}
        for label in sorted(labels):
            if label:
                members = replace(rows, groups=None)[codes == labels[label]].contiguous()
                groups[label] = Group([_mean(members) if grouping.needs == "mean" else members], len(members))
        seen[grouping.key] = groups
    return seen


def merged_groups(earlier: Seen, later: Seen, groupings: Sequence[Grouping]) -> Seen:
    """A group that is spelt in several ways keeps its first spelling."""
    seen = dict(earlier)
    for grouping in groupings:
        if grouping.key not in later:
            continue
        groups = dict(earlier.get(grouping.key, {}))
        spellings = {grouping.identity(label): label for label in groups}
        for spelling, group in later[grouping.key].items():
            label = spellings.setdefault(grouping.identity(spelling), spelling)
            before = groups.get(label, Group([], 0))
            parts = [*before.parts, *group.parts]
            if grouping.needs == "mean":
                parts = [_mean(Rows.join(parts))]
            groups[label] = Group(parts, before.count + group.count, before.sampled or group.sampled)
        check_count(grouping, groups)
        seen[grouping.key] = dict(sorted(groups.items()))
    return seen


def with_rows(seen: Seen, groupings: Sequence[Grouping], rows: Rows) -> Seen:
    return merged_groups(seen, grouped(groupings, rows), groupings)


def same_moments(rows: Rows) -> Rows:
    """Two rows for each column, with the same weight, mean and covariance."""
    table = np.column_stack([dense(rows.features), rows.target])
    weight = float(rows.weights.sum())
    mean: Array = table[0] + rows.weights @ (table - table[0]) / weight
    spread = np.asarray(np.linalg.qr((table - mean) * np.sqrt(rows.weights / weight)[:, None], "r"))
    points = mean + np.sqrt(len(spread)) * np.vstack([spread, -spread])
    features = canonical(points[:, :-1]) if rows.sparse else points[:, :-1]
    return Rows(features, points[:, -1], np.full(len(points), weight / len(points))).contiguous()


def check_groups(seen: Seen, groupings: Sequence[Grouping]) -> None:
    """Of a whole table. A constraint that holds only because it has no rows would be a false comfort."""
    for grouping in groupings:
        count = len(seen.get(grouping.key, ()))
        where = f" where {grouping.where}" if grouping.where else ""
        if grouping.column is not None and count < 2:
            raise InputError(
                f"A constraint finds fewer than two values of {grouping.column!r} in the rows{where}."
                " Check it against the data."
            )
