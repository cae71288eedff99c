"""Groups of the source's own rows, and the few rows that stand for each in a constraint."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ssqp_stream.arrays import Array, canonical, dense
from ssqp_stream.errors import InputError
from ssqp_stream.problem.rows import Rows

MOST_GROUPS = 64
# A stream keeps about this many values of a group's rows, and at least this many rows.
_KEPT_VALUES = 1 << 19
_LEAST_KEPT = 2048


@dataclass(frozen=True)
class Grouping:
    """The rows that satisfy `where`, by their value in `column`. Without a column they are one group."""

    column: str | None
    where: str | None
    needs: Literal["mean", "rows"]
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
        return replace(self, parts=[part.reweighted(keep) for part in self.parts])


Groups = Mapping[str, Group]  # by label
# By the key of their grouping.
Seen = Mapping[str, Groups]


def _mean(rows: Rows) -> Rows:
    shares = rows.weights / (weight := rows.weights.sum())
    if rows.sparse:
        return Rows(canonical((shares @ rows.features)[None, :]), np.zeros(1), np.array([weight]))
    # About one of the rows, so that a large offset costs no digits.
    return Rows(rows.features[:1] + shares @ (rows.features - rows.features[0]), np.zeros(1), np.array([weight]))


def with_rows(seen: Seen, groupings: Sequence[Grouping], rows: Rows) -> Seen:
    """The rows are finite, and have a label for each grouping."""
    updated = dict(seen)
    for index, grouping in enumerate(groupings if len(rows := rows.with_weight()) else ()):
        assert rows.groups is not None
        groups = dict(seen.get(grouping.key, {}))
        labels, codes = np.unique(rows.groups[:, index], return_inverse=True)
        spellings = {grouping.identity(label): label for label in (*labels.tolist()[::-1], *groups)}
        if len(spellings.keys() - {""}) > MOST_GROUPS:
            raise InputError(
                f"The group {grouping.column!r} has over {MOST_GROUPS} values. Merge some, or choose another."
            )
        for code, label in enumerate(spellings[grouping.identity(own)] for own in labels.tolist()):
            if label:
                own = replace(rows, groups=None)[codes == code].contiguous()
                before = groups.get(label, Group([], 0))
                parts = (
                    [_mean(Rows.join([*before.parts, _mean(own)]))]
                    if grouping.needs == "mean"
                    else [*before.parts, own]
                )
                groups[label] = Group(parts, before.count + len(own), before.sampled)
        updated[grouping.key] = dict(sorted(groups.items()))
    return updated


def bounded(group: Group, quadratic: bool) -> Group:
    """In a size that does not grow. Under a quadratic loss nothing is lost."""
    rows = group.rows
    width = rows.features.shape[1] + 1
    if quadratic and len(rows) > 4 * width:
        return replace(group, parts=[_same_moments(rows)])
    if quadratic or len(rows) <= (most := max(_LEAST_KEPT, _KEPT_VALUES // width)):
        return replace(group, parts=[rows])
    # Systematic sampling in proportion to weight. A row that is heavier than the step is always kept.
    step = float(rows.weights.sum()) / (0.75 * most)
    chances = np.minimum(rows.weights / step, 1.0)
    phase = np.random.default_rng(group.count).random()
    kept = np.diff(np.floor(phase + np.cumsum(chances)), prepend=0.0) > 0
    return Group([rows[kept].reweighted(1 / chances[kept])], group.count, True)


def _same_moments(rows: Rows) -> Rows:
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
    for own in groupings:
        if len(seen.get(own.key, ())) < (1 if own.column is None else 2):
            groups = "no row" if own.column is None else f"fewer than two values of {own.column!r} in the rows"
            raise InputError(
                f"A constraint finds {groups}{f' where {own.where}' if own.where else ''}. Check it against the data."
            )
