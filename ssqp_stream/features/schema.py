"""From a source's columns to a model's features and target."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import HUGE, Array, Matrix, dense, largest, row_peaks
from ssqp_stream.features.assembly import between_levels, placed, side_by_side, sparse_side_by_side
from ssqp_stream.features.cells.arrow_types import columns_of
from ssqp_stream.features.cells.classes import ClassList
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.cells.spellings import (
    FORMER,
    GUESSED,
    TEXT_LABELS,
    Listed,
    Spelling,
    Text,
    might_be_respelt,
    spelling_named,
)
from ssqp_stream.features.cells.times import NOT_A_TIME, seconds
from ssqp_stream.features.rejects import marked, reasons_for
from ssqp_stream.features.selection.key import KeyReader, key_columns
from ssqp_stream.features.selection.roles import ROLES, Roles, group_labels, grouping_columns
from ssqp_stream.features.terms import MOST_TERMS, Interaction, Levels, TermFeature, Words, term_feature_from_json
from ssqp_stream.features.transforms import Category, Feature, Spline, feature_from_json
from ssqp_stream.features.vocabulary import HashedColumns, TermColumns, Vocabulary
from ssqp_stream.io.base import Chunk
from ssqp_stream.io.findings import is_text_table
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.inference.groups import Grouping
from ssqp_stream.problem.inference.splines import Curve
from ssqp_stream.problem.level_order import LevelOrder
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import LOSSES, Loss, as_loss
from ssqp_stream.problem.outputs.select import model_of
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.variables import Variables
from ssqp_stream.text import normalise_name

# From this many indicator columns, rows are kept sparse.
_SPARSE_LEVELS = 64
_EXAMPLE_ROWS = 5000
# The negative class, if a job had to begin before any label came.
ANY_OTHER_CLASS = "(other)"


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
    # Under softmax, one for each output. Otherwise the negative label and the positive, unless they are 0 and 1.
    classes: Sequence[str] | None = None
    lags: Mapping[str, Sequence[int]] = field(default_factory=dict)
    terms: Sequence[TermFeature] = ()
    hash: int | None = None
    may_be_sparse: bool = False  # a stream that began on dense rows goes on with them
    key: str | Sequence[str] | None = None  # the columns whose values each have a model
    time: str | None = None  # the column by which rows are forgotten
    roles: Roles = field(default_factory=Roles)
    missing_level: bool = False
    power: float | None = None  # Tweedie's, by which an exposure weighs its row
    usual_spelling: Spelling = FORMER  # the rule for labels
    spellings: Mapping[str, Spelling] = field(default_factory=dict)  # of the columns that have another
    shapes: Mapping[str, bool] = field(default_factory=dict)  # categories with one, and if it is convex or concave
    treatment_coded: bool = False  # whether its interactions leave out reference levels, and it keeps a Hessian
    # The rest are not stored. A term with no column gets one, has no effect, or costs its row.
    unknown: Literal["learn", "ignore", "reject"] = "reject"
    term_columns: TermColumns | None = None
    groupings: Sequence[Grouping] = ()
    limit_columns: Sequence[str] = ()
    by_column: bool = False  # whether rows that will only be swept may stay in their columns
    met_classes: ClassList | None = None  # in the place of `classes`, if a label that is new becomes a class

    def __post_init__(self) -> None:
        if self.term_columns is None and (self.terms or any(isinstance(f, Category) and f.open for f in self.features)):
            parts = self.features, self.terms, self.cells
            object.__setattr__(
                self, "term_columns", HashedColumns(*parts, self.hash) if self.hash else Vocabulary(*parts)
            )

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

    def with_own_vocabulary(self) -> "FeatureSchema":
        """With a copy of the terms so far."""
        return self if self.vocabulary is None else self.with_vocabulary(self.vocabulary.saved())

    @cached_property
    def _numbers(self) -> int:
        return sum(len(feature.names) for feature in self.features if not isinstance(feature, Category))

    @property
    def sparse(self) -> bool:
        """Whether the model's rows are."""
        indicators = len(self.names) - self._numbers
        return bool(self.terms) or (self.may_be_sparse and indicators >= max(_SPARSE_LEVELS, self._numbers))

    def model(self, loss: Loss, intercept: bool) -> FeatureModel:
        loss = loss if self.roles.offset is None else loss._for_offsets()
        first_order = bool(self.terms) and not self.treatment_coded
        return model_of(loss, len(self.names), intercept, self.sparse, first_order)

    def variables(self, start: Array, model: LinearModel) -> Variables:
        curves = [Curve(f.column, f.knots, self.groups[f.column][0]) for f in self.features if isinstance(f, Spline)]
        levels = [j for f in self.features if isinstance(f, Category) for j in self.groups.get(f.column, ())]
        entangled = [name for term in self.terms if isinstance(term, Interaction) for name in term.columns]
        learnt = [term.column for term in self.terms if isinstance(term, Levels) and self.vocabulary is not None]
        return Variables(
            self.names,
            start,
            model,
            groups=self.groups,
            curves=curves,
            indicators=levels,
            categories=list(dict.fromkeys([*self.categories, *learnt])),
            entangled=entangled,
            groupings=self.groupings,
            orders=self.level_order,
            limit_columns=self.limit_columns,
            spell_key=self.key_reader.spelt if self.key_reader else None,
        )

    @property
    def key_reader(self) -> KeyReader | None:
        return None if self.key is None else KeyReader(key_columns(self.key), self.cells)

    @cached_property
    def categories(self) -> dict[str, Category]:
        """Those with fixed columns, by name."""
        return {feature.column: feature for feature in self.features if isinstance(feature, Category)}

    def _category_named(self, name: str) -> str | None:
        columns = [*self.categories, *(term.column for term in self.terms if isinstance(term, Levels))]
        alike = (column for column in columns if normalise_name(column) == normalise_name(name))
        return name if name in columns else next(alike, None)

    def level_order(self, name: str) -> LevelOrder | None:
        """If this names a category."""
        if (column := self._category_named(name)) is None:
            return None
        places: dict[str, int | None] = {}
        declared: list[str] = []
        if category := self.categories.get(column):
            places = dict.fromkeys(category.all_levels)
            places |= zip(category.levels, self.groups.get(column, ()), strict=True)
            declared = category.all_levels if category.ordered or not category.open else []
        if self.term_columns is not None:
            places |= self.term_columns.learnt_levels(column)
        return LevelOrder.of(column, places, declared)

    def grouped_for(self, constraints: Iterable[Constraint]) -> "FeatureSchema":
        """It labels its rows as these constraints need."""
        constraints = list(constraints)
        limits = dict.fromkeys(name for constraint in constraints for name in constraint._limit_columns())
        groupings = dict.fromkeys(filter(None, (constraint._grouping() for constraint in constraints)))
        folding = [replace(each, folds=self.cells.spelling(each.column or "").folds) for each in groupings]
        return replace(self, groupings=folding, limit_columns=list(limits))

    def shaped_by(self, constraints: Iterable[Constraint]) -> "FeatureSchema":
        """Its predictions keep these constraints' shapes at every value, and at levels that it has not seen."""
        shapes: dict[str, bool] = {}
        bent_columns = set()
        for constraint in constraints:
            for name, bent in constraint._shapes().items():
                if column := self._category_named(name):
                    shapes[column] = bent or shapes.get(column, False)
                elif bent:
                    bent_columns.add(normalise_name(name))
        # A curve that turned level past its limits would bend the other way there.
        features = [
            replace(feature, limits=(None, None))
            if isinstance(feature, Spline) and normalise_name(feature.column) in bent_columns
            else feature
            for feature in self.features
        ]
        return replace(self, features=features, shapes=shapes)

    def for_predictions(self) -> "FeatureSchema":
        roles = replace(self.roles, weight=None)
        return replace(self, target=None, unknown="ignore", roles=roles, groupings=(), limit_columns=())

    def mention(self, constraints: Iterable[Constraint]) -> None:
        if self.term_columns is not None:
            for name in (name for constraint in constraints for name in constraint._mentions()):
                self.term_columns.mention(name, self.unknown == "learn" or bool(self.terms))

    @cached_property
    def columns(self) -> list[str]:
        names = [feature.column for feature in self.features] + [name for term in self.terms for name in term.columns]
        names += [name for name in (self.target, *key_columns(self.key), self.time) if name is not None]
        return list(
            dict.fromkeys([*names, *self.roles.columns, *grouping_columns(self.groupings), *self.limit_columns])
        )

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
        spellings = dict(self.spellings)
        for name, category in self.categories.items():
            if not category.open and self.usual_spelling != FORMER:
                spellings[name] = Listed(category.all_levels, spellings.get(name, self.usual_spelling))
        return Cells(self.missing, self.missing_level, self.usual_spelling, spellings)

    def _cells_for(self, chunk: Chunk) -> Cells:
        """A model of typed rows still guesses at a text table's cells, if they are none of its levels as written."""
        if self.usual_spelling != TEXT_LABELS or not is_text_table(chunk.detected):
            return self.cells
        spellings = dict(self.cells.spellings)
        for name, category in self.categories.items():
            if name not in self.spellings:
                learnt = () if self.vocabulary is None else self.vocabulary.learnt_levels(name)
                spellings[name] = Listed([*category.all_levels, *learnt], GUESSED)
        return replace(self.cells, spellings=spellings)

    @property
    def _factors(self) -> list[TermFeature]:
        return [factor for term in self.terms for factor in term.parts]

    @property
    def label_columns(self) -> list[str]:
        """Those whose values are levels, classes, keys or groups."""
        names = [*self.categories, *(factor.column for factor in self._factors if isinstance(factor, Levels))]
        others = [self.target if self.classes else None, *key_columns(self.key)]
        others += [grouping.column for grouping in self.groupings]
        return list(dict.fromkeys([*names, *(name for name in others if name is not None)]))

    @property
    def verbatim(self) -> list[str]:
        """The columns whose cells a text table must hand over as they are written."""
        if self.usual_spelling == FORMER:
            return []
        words = [factor.column for factor in self._factors if isinstance(factor, Words)]
        strings = [
            name for name in self.label_columns if isinstance(self.spellings.get(name, self.usual_spelling), Text)
        ]
        closed = (category for category in self.categories.values() if not category.open)
        delicate = [category.column for category in closed if any(map(might_be_respelt, category.all_levels))]
        return [*words, *strings, *delicate]

    def to_json(self) -> dict[str, Any]:
        plain = {
            key: getattr(self, key) for key in ("target", "loss", "missing", "classes", "lags", "hash", "may_be_sparse")
        }
        return {
            "features": [feature.to_json() for feature in self.features],
            **plain,
            **({"key": self.key} if self.key is not None else {}),
            **{role: name for role, name in vars(self.roles).items() if name is not None},
            **({"missing_level": True} if self.missing_level else {}),
            "terms": [term.to_json() for term in self.terms],
            "spelling": self.usual_spelling.name,
            "spellings": {name: self.spellings[name].name for name in self.label_columns if name in self.spellings},
            "shapes": dict(self.shapes),
            "treatment_coded": self.treatment_coded,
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
            [term_feature_from_json(term) for term in saved.get("terms", ())],
            saved.get("hash"),
            saved.get("may_be_sparse", False),
            saved.get("key"),
            roles=Roles(*map(saved.get, ROLES)),
            missing_level=saved.get("missing_level", False),
            power=saved.get("power"),
            usual_spelling=spelling_named(saved.get("spelling", FORMER.name)),
            spellings={name: spelling_named(rule) for name, rule in saved.get("spellings", {}).items()},
            shapes=saved.get("shapes", {}),
            treatment_coded=saved.get("treatment_coded", False),
        )

    def read(self, table: pa.Table) -> dict[str, pa.Array]:
        """Its `columns`, by name."""
        return columns_of(table, self.columns)

    def keep_examples(self, table: pa.Table) -> None:
        """Some hashed terms' names, by which summaries can call their columns."""
        if isinstance(self.term_columns, HashedColumns):
            columns = self.read(table.slice(0, _EXAMPLE_ROWS))
            for term in self.terms:
                self.term_columns.keep_examples(term.terms(columns, self.cells).names)

    def convert(self, chunk: Chunk) -> Converted:
        columns = self.read(chunk.table)
        count = chunk.table.num_rows
        cells = self._cells_for(chunk)
        target = np.zeros(count)
        bad = np.zeros(count, bool)
        if self.target is not None:
            target = self._target(columns[self.target], self.target)
            bad = ~((np.abs(target) < HUGE) & LOSSES[self.loss]().accepts(target))
        parts, terms, faults = self._parts(columns, cells)
        # A vocabulary that is still learning may outgrow dense rows.
        if self.sparse or (self.unknown == "learn" and self.vocabulary is not None):
            features = sparse_side_by_side(parts, terms, count, len(self.names))
            good = row_peaks(features) < HUGE if not largest(features.data) < HUGE else np.ones(count, bool)
            faults |= marked(np.diff(features.indptr) > MOST_TERMS, f"the row has over {MOST_TERMS:,} non-zeros")
        else:
            late = (
                [dense(sparse_side_by_side([], terms, count, len(self.names))[:, len(self.fixed_names) :])]
                if len(self.names) > len(self.fixed_names)
                else []
            )
            features, good = side_by_side([*map(dense, parts), *late], count, self.by_column)
        if self.unknown == "ignore":
            features = self._with_unseen_levels(features, columns, cells)
        rows = np.flatnonzero(bad | ~good)
        rejects = reasons_for(self, columns, parts, target, rows) if len(rows) else {}
        faults = {row: reason for row, reason in faults.items() if not bad[row]}
        tagged, untagged = self._tagged(Rows.of(features, target), columns)
        rejects = untagged | rejects | faults | {i: fault.reason for i, fault in chunk.faults.items()}
        return self._with_roles(tagged, columns, rejects) if self.roles.columns else Converted(tagged, rejects)

    def _with_unseen_levels(self, features: Matrix, columns: dict[str, pa.Array], cells: Cells) -> Matrix:
        """Under a shape, a level that has no coefficient lies between its neighbours."""
        for name, bent in self.shapes.items():
            if order := self.level_order(name):
                labels = cells.levels(columns[name], name)
                unseen = cells.level_places(labels, name, order.labels) == -1
                if unseen.any():
                    added = between_levels(order, labels, unseen, bent, features.shape[1])
                    features = features + (dense(added) if isinstance(features, np.ndarray) else added)
        return features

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
        if self.limit_columns:
            limits = np.column_stack([self.cells.numbers(columns[name]) for name in self.limit_columns])
            rows = replace(rows, limits=limits)
        if self.time is not None:
            times = seconds(columns[self.time], self.cells)
            rows = replace(rows, times=times)
            faults |= marked(np.isnan(times), f"{self.time!r} {NOT_A_TIME}")
        if reader := self.key_reader:
            keys = reader.read(columns)
            rows = replace(rows, keys=keys)
            faults |= marked(keys.missing, f"the key {self.key!r} is missing, or is a float too large to be exact")
        return rows, faults

    def _parts(self, columns: dict[str, pa.Array], cells: Cells) -> tuple[list[Matrix], list[Matrix], dict[int, str]]:
        """Each fixed feature's block, the terms at their own columns, and the rows that those cannot use."""
        parts = []
        found = []
        faults = dict[int, str]()
        term_columns = self.term_columns
        learns = self.unknown == "learn"
        for feature in self.features:
            if not isinstance(feature, Category):
                parts.append(feature.values(columns[feature.column], cells))
                continue
            places = feature.places(columns[feature.column], cells)
            if term_columns is not None and feature.open and (places == -1).any():
                # A level that the category does not list is a term.
                unlisted = places == -1
                levels = Levels(feature.column)
                others = levels.terms({feature.column: columns[feature.column].filter(pa.array(unlisted))}, cells)
                source = term_columns.sources.index(levels)
                late = term_columns.places(others.names, source, learns)[others.codes]
                found.append(placed(replace(others, counts=unlisted.astype(int)), late))
                places[unlisted] = np.where((late < 0) & (self.unknown == "reject"), -1, len(feature.levels))
            faults |= marked(places == -1, f"{feature.column!r} {feature.unreadable}")
            faults |= marked(places == -2, f"{feature.column!r} is missing")
            parts.append(feature.indicators(places))
        for source, term_feature in enumerate(self.terms):
            assert term_columns is not None
            terms = term_feature.terms(columns, cells)
            term_places = term_columns.places(terms.names, source, learns, terms.folded)
            found.append(placed(terms, term_places[terms.codes]))
            faults = terms.faults | faults
        return parts, found, faults

    def _target(self, column: pa.Array, name: str) -> Array:
        if self.met_classes is not None:
            return self.met_classes.targets(self.cells.labels(column, name))
        if self.classes:
            places = self.cells.level_places(self.cells.labels(column, name), name, self.classes)
            if self.classes[0] == ANY_OTHER_CLASS and self.loss == "logistic":
                places = np.where(places == -1, 0, places)
            return np.where(places < 0, np.nan, places)
        target = self.cells.numbers(column)
        return np.where(target == -1, 0.0, target) if self.loss == "logistic" else target
