"""From a source's columns to a model's features and target."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import HUGE, Array, Matrix, dense, largest, row_peaks
from ssqp_stream.features.assembly import placed, side_by_side, sparse_side_by_side
from ssqp_stream.features.keys import model_keys
from ssqp_stream.features.parsing import Cells, as_array, is_text
from ssqp_stream.features.selection.roles import ROLES, Roles, group_labels, grouping_columns
from ssqp_stream.features.terms import MOST_TERMS, Interaction, Levels, TermFeature, term_feature_from_json
from ssqp_stream.features.times import seconds
from ssqp_stream.features.transforms import Category, Feature, Number, Spline, feature_from_json, level_indices
from ssqp_stream.features.vocabulary import HashedColumns, TermColumns, Vocabulary
from ssqp_stream.io.base import Chunk
from ssqp_stream.io.columns import find_columns
from ssqp_stream.io.nested import with_fields
from ssqp_stream.io.numbers import is_written_number
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.inference.groups import Grouping
from ssqp_stream.problem.inference.splines import Curve
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import LOSSES, Loss, as_loss
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.variables import Variables

# From this many indicator columns, rows are kept sparse.
_SPARSE_LEVELS = 64
_EXAMPLE_ROWS = 5000


@dataclass(frozen=True)
class Converted:
    """Every record of a chunk as a row, and the reason for each that must not reach the model."""

    rows: Rows
    rejects: dict[int, str]
    offsets: Array | None = None  # unless they are already in the rows' targets and weights

    @property
    def usable(self) -> Rows:
        return self.rows[np.delete(np.arange(len(self.rows)), list(self.rejects))] if self.rejects else self.rows


class Converter(Protocol):
    """Turns a source's chunks into rows: a model's schema, or a filter's."""

    @property
    def names(self) -> Sequence[str]: ...

    @property
    def columns(self) -> list[str]: ...

    def convert(self, chunk: Chunk) -> Converted: ...


@dataclass(frozen=True)
class FeatureSchema:
    """Which columns make a model's features and target, and how each is read. It is stored with the model."""

    features: Sequence[Feature]
    target: str | None
    loss: str = "squared"
    missing: Sequence[str | float] = ()
    classes: Sequence[str] | None = None  # the negative label, then the positive, unless they are 0 and 1
    lags: Mapping[str, Sequence[int]] = field(default_factory=dict)
    terms: Sequence[TermFeature] = ()
    hash: int | None = None
    may_be_sparse: bool = False  # a stream that began on dense rows goes on with them
    key: str | None = None  # the column whose values each have a model
    time: str | None = None  # the column by which rows are forgotten
    roles: Roles = field(default_factory=Roles)
    missing_level: bool = False
    power: float | None = None  # Tweedie's, by which an exposure weighs its row
    # The last four are not stored. A term with no column gets one, has no effect, or costs its row.
    unknown: Literal["learn", "ignore", "reject"] = "reject"
    term_columns: TermColumns | None = None
    groupings: Sequence[Grouping] = ()
    by_column: bool = False  # whether rows that will only be swept may stay in their columns

    def __post_init__(self) -> None:
        if self.term_columns is None and (self.terms or any(isinstance(f, Category) and f.open for f in self.features)):
            own = (
                HashedColumns(self.features, self.terms, self.hash)
                if self.hash
                else Vocabulary(self.features, self.terms)
            )
            object.__setattr__(self, "term_columns", own)

    @cached_property
    def fixed_names(self) -> list[str]:
        return [name for feature in self.features for name in feature.names]

    @property
    def names(self) -> Sequence[str]:
        return self.fixed_names if self.term_columns is None else self.term_columns

    @property
    def vocabulary(self) -> Vocabulary | None:
        return self.term_columns if isinstance(self.term_columns, Vocabulary) else None

    def with_vocabulary(self, saved: dict[str, Any] | None) -> "FeatureSchema":
        """With a vocabulary of its own, which starts from this."""
        return self if self.vocabulary is None else replace(self, term_columns=self.vocabulary.restored(saved))

    @cached_property
    def _numbers(self) -> int:
        return sum(len(feature.names) for feature in self.features if not isinstance(feature, Category))

    @property
    def sparse(self) -> bool:
        """Whether the model's rows are."""
        indicators = len(self.names) - self._numbers
        return bool(self.terms) or (self.may_be_sparse and indicators >= max(_SPARSE_LEVELS, self._numbers))

    def model(self, loss: Loss, intercept: bool) -> LinearModel:
        loss = loss if self.roles.offset is None else loss._for_offsets()
        return LinearModel(loss, len(self.names), intercept, sparse=self.sparse, first_order=bool(self.terms))

    def variables(self, start: Array, model: LinearModel) -> Variables:
        curves = [Curve(f.column, f.knots, self.groups[f.column][0]) for f in self.features if isinstance(f, Spline)]
        levels = [j for f in self.features if isinstance(f, Category) for j in self.groups.get(f.column, ())]
        entangled = [name for own in self.terms if isinstance(own, Interaction) for name in own.columns]
        return Variables(self.names, start, model, self.groups, None, curves, levels, entangled, self.groupings)

    def grouped_for(self, constraints: Iterable[Constraint]) -> "FeatureSchema":
        """It labels its rows as these constraints need."""
        return replace(self, groupings=list(dict.fromkeys(filter(None, (own._grouping() for own in constraints)))))

    def for_predictions(self) -> "FeatureSchema":
        return replace(self, target=None, unknown="ignore", roles=replace(self.roles, weight=None), groupings=())

    def mention(self, constraints: Iterable[Constraint]) -> None:
        if self.term_columns is not None:
            for name in (name for constraint in constraints for name in constraint._mentions()):
                self.term_columns.mention(name, self.unknown == "learn" or bool(self.terms))

    @cached_property
    def columns(self) -> list[str]:
        names = [feature.column for feature in self.features] + [name for own in self.terms for name in own.columns]
        names += [own for own in (self.target, self.key, self.time) if own is not None]
        return list(dict.fromkeys([*names, *self.roles.columns, *grouping_columns(self.groupings)]))

    @cached_property
    def groups(self) -> dict[str, list[int]]:
        """Each column's coefficients."""
        owners = [feature.column for feature in self.features for _ in feature.names]
        groups: dict[str, list[int]] = {}
        for index, owner in enumerate(owners):
            groups.setdefault(owner, []).append(index)
        return groups | {
            f"{f.column}={f.reference}": [] for f in self.features if isinstance(f, Category) and f.reference
        }

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.missing, self.missing_level)

    def to_json(self) -> dict[str, Any]:
        plain = {
            key: getattr(self, key) for key in ("target", "loss", "missing", "classes", "lags", "hash", "may_be_sparse")
        }
        return {
            "features": [own.to_json() for own in self.features],
            **plain,
            **({"key": self.key} if self.key is not None else {}),
            **{role: name for role, name in vars(self.roles).items() if name is not None},
            **({"missing_level": True} if self.missing_level else {}),
            "terms": [own.to_json() for own in self.terms],
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "FeatureSchema":
        features = [feature_from_json(feature) for feature in saved["features"]]
        return cls(
            features,
            saved["target"],
            saved["loss"],
            saved["missing"],
            saved.get("classes"),
            saved.get("lags", {}),
            [term_feature_from_json(own) for own in saved.get("terms", ())],
            saved.get("hash"),
            saved.get("may_be_sparse", False),
            saved.get("key"),
            roles=Roles(*map(saved.get, ROLES)),
            missing_level=saved.get("missing_level", False),
            power=saved.get("power"),
        )

    def _read(self, table: pa.Table) -> dict[str, pa.Array]:
        table = with_fields(table, self.columns)
        names = table.column_names
        columns = table.columns if names == self.columns else map(table.column, find_columns(self.columns, names))
        return dict(zip(self.columns, map(as_array, columns), strict=True))

    def keep_examples(self, table: pa.Table) -> None:
        """Some hashed terms' names, by which summaries can call their columns."""
        if isinstance(self.term_columns, HashedColumns):
            columns = self._read(table.slice(0, _EXAMPLE_ROWS))
            for own in self.terms:
                self.term_columns.keep_examples(own.terms(columns, self.cells).names)

    def convert(self, chunk: Chunk) -> Converted:
        columns, count = self._read(chunk.table), chunk.table.num_rows
        target = np.zeros(count) if self.target is None else self._target(columns[self.target])
        bad = ~((np.abs(target) < HUGE) & LOSSES[self.loss]().accepts(target))
        parts, terms, faults = self._parts(columns)
        # A vocabulary that is still learning may outgrow dense rows.
        if self.sparse or (self.unknown == "learn" and self.vocabulary is not None):
            features = sparse_side_by_side(parts, terms, count, len(self.names))
            good = row_peaks(features) < HUGE if not largest(features.data) < HUGE else np.ones(count, bool)
            faults |= dict.fromkeys(
                np.flatnonzero(np.diff(features.indptr) > MOST_TERMS).tolist(),
                f"the row has over {MOST_TERMS:,} non-zeros",
            )
        else:
            late = (
                [dense(sparse_side_by_side([], terms, count, len(self.names))[:, len(self.fixed_names) :])]
                if len(self.names) > len(self.fixed_names)
                else []
            )
            features, good = side_by_side([*map(dense, parts), *late], count, self.by_column)
        rows = np.flatnonzero(bad | ~good)
        rejects = self._reasons(columns, parts, target, rows) if len(rows) else {}
        faults = {row: reason for row, reason in faults.items() if not bad[row]}
        tagged, untagged = self._tagged(Rows.of(features, target), columns)
        rejects = untagged | rejects | faults | {i: fault.reason for i, fault in chunk.faults.items()}
        return self._with_roles(tagged, columns, rejects) if self.roles.columns else Converted(tagged, rejects)

    def _with_roles(self, rows: Rows, columns: dict[str, pa.Array], rejects: dict[int, str]) -> Converted:
        weights, offsets, faults = self.roles.read(columns, self.cells, len(rows))
        rows = replace(rows, weights=weights)
        if offsets is None or self.target is None:
            return Converted(rows, faults | rejects, offsets)
        with np.errstate(all="ignore"):
            rows = as_loss(self.loss, {"power": self.power})._with_offsets(rows, offsets)
        wild = np.flatnonzero(~(np.abs(rows.target) + rows.weights < HUGE)).tolist()
        return Converted(rows, dict.fromkeys(wild, "the row's offset is too large") | faults | rejects)

    def _tagged(self, rows: Rows, columns: dict[str, pa.Array]) -> tuple[Rows, dict[int, str]]:
        """With their groups, keys and times, and the rows that lack one."""
        faults: dict[int, str] = {}
        if self.groupings:
            rows = replace(rows, groups=group_labels(self.groupings, columns, self.cells, len(rows)))
        if self.time is not None:
            rows = replace(rows, times=(times := seconds(columns[self.time], self.cells)))
            reason = f"{self.time!r} is not a time such as 2026-01-31T09:30:00, or seconds since 1970"
            faults |= dict.fromkeys(np.flatnonzero(np.isnan(times)).tolist(), reason)
        if self.key is not None:
            rows = replace(rows, keys=(keys := model_keys(columns[self.key], self.cells)))
            faults |= dict.fromkeys(
                np.flatnonzero(keys == "").tolist(),
                f"the key {self.key!r} is missing, or is a float too large to be exact",
            )
        return rows, faults

    def _parts(self, columns: dict[str, pa.Array]) -> tuple[list[Matrix], list[Matrix], dict[int, str]]:
        """Each fixed feature's block, the terms at their own columns, and the rows that those cannot use."""
        parts, found, faults = [], [], dict[int, str]()
        own = self.term_columns
        for feature in self.features:
            if not isinstance(feature, Category):
                parts.append(feature.values(columns[feature.column], self.cells))
                continue
            places = feature.places(columns[feature.column], self.cells)
            if own is not None and feature.open and (places == -1).any():
                levels = Levels(feature.column)
                others = levels.terms(
                    {feature.column: columns[feature.column].filter(pa.array(places == -1))}, self.cells
                )
                late = own.places(others.names, own.sources.index(levels), self.unknown == "learn")[others.codes]
                found.append(placed(replace(others, counts=1 * (places == -1)), late))
                places[places == -1] = np.where((late < 0) & (self.unknown == "reject"), -1, len(feature.levels))
            faults |= dict.fromkeys(np.flatnonzero(places == -1).tolist(), f"{feature.column!r} {feature.unreadable}")
            faults |= dict.fromkeys(np.flatnonzero(places == -2).tolist(), f"{feature.column!r} is missing")
            parts.append(feature.indicators(places))
        for source, term_feature in enumerate(self.terms):
            assert own is not None
            terms = term_feature.terms(columns, self.cells)
            found.append(
                placed(terms, own.places(terms.names, source, self.unknown == "learn", terms.folded)[terms.codes])
            )
            faults = terms.faults | faults
        return parts, found, faults

    def _target(self, column: pa.Array) -> Array:
        if self.classes:
            return np.asarray(np.array([0.0, 1.0, np.nan])[level_indices(self.cells.labels(column), self.classes)])
        target = self.cells.numbers(column)
        return np.where(target == -1, 0.0, target) if self.loss == "logistic" else target

    def _reasons(self, columns: dict[str, pa.Array], parts: list[Matrix], target: Array, rows: Array) -> dict[int, str]:
        """Each rejected row is put down to its first bad column, the target before the features."""
        owners = [self.target, *(feature.column for feature in self.features)]
        values = np.column_stack([target[rows], *(row_peaks(part[rows]) for part in parts)])
        first = np.argmin(np.abs(values) < HUGE / np.sqrt(len(owners)), axis=1)
        # Only an interaction can overflow where its columns do not.
        overflowed = (np.abs(values) < HUGE / np.sqrt(len(owners))).all(axis=1) & LOSSES[self.loss]().accepts(
            values[:, 0]
        )
        reasons, first = (
            np.full(len(rows), "the row's values are too large", dtype=object),
            np.where(overflowed, -1, first),
        )
        for j in np.unique(first[~overflowed]):
            here, name = first == j, owners[j]
            column = columns[str(name)]
            cells = (column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column).take(
                rows[here]
            )
            value = values[here, j]
            unreadable = (self.features[j - 1] if j else Category if self.classes else Number).unreadable
            if is_text(cells.type) and "," in (cell := cells[0].as_py() or "") and is_written_number(cell):
                unreadable += " (see [source] decimal)"
            blank = self.cells.blank(cells) | (
                is_text(cells.type) & np.isin(Cells().numbers(cells), self.cells.sentinels)
            )
            what = np.select(
                [np.isnan(value) & blank, np.isnan(value), np.abs(value) >= HUGE / np.sqrt(len(owners))],
                ["is missing", unreadable, "is infinite"],
                f"is not {LOSSES[self.loss].targets}",
            )
            reasons[here] = np.char.add(f"{name!r} ", what)
        return dict(zip(rows.tolist(), map(str, reasons), strict=True))
