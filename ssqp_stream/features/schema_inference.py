"""The layout that a job means: which columns are features, and of what kind."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeGuard

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import HUGE
from ssqp_stream.errors import InputError, suggest
from ssqp_stream.features.lags import lag_name
from ssqp_stream.features.parsing import Cells, as_array, as_numpy, encodable, is_list, is_map, is_number, is_text
from ssqp_stream.features.remarks import index_columns
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.selection.roles import ROLES, Roles
from ssqp_stream.features.spec import FeatureSpec, ModelSpec
from ssqp_stream.features.terms import Amount, Entries, Interaction, Levels, TermFeature, Words
from ssqp_stream.features.transforms import Category, Feature, Number, Spline, Vector, level_key, level_order
from ssqp_stream.io.base import Source, chunks
from ssqp_stream.io.columns import Column, check_width, find_column, find_columns
from ssqp_stream.io.numbers import is_written_number
from ssqp_stream.problem.inference.splines import choose_knots
from ssqp_stream.problem.losses import LOSSES, LogLink, Loss
from ssqp_stream.text import MISSING_LEVEL

# A category of more levels than this has no reference level, and its model is a sparse one.
MOST_LEVELS = 1000
_MOST_DISTINCT = 1 << 15
_POSITIVE = ("1", "true", "yes", "y", "t", "pos", "positive", "up", "on")


@dataclass
class ColumnSummary:
    """What has been seen in one column."""

    numbers: int = 0
    others: int = 0
    size: int | None = None
    ragged: bool = False  # whether it holds lists whose lengths vary, as tags do
    labels: dict[str, tuple[str, int]] = field(default_factory=dict)  # by key: the first spelling, and a count

    def add(self, column: pa.Array, cells: Cells, labelled: bool) -> None:
        if is_map(column.type):
            self.others += len(column) - column.null_count
            return
        if is_list(column.type):
            if self.size is None and column.null_count < len(column):
                self.size, usual = pc.mode(pc.list_value_length(column))[0].as_py().values()
                self.ragged = not self.size or len(column) - column.null_count - usual > max(2, 0.1 * len(column))
            column = as_array(column.flatten())
        counts = np.ones(len(column), np.int64)
        if (labelled and is_number(column.type) and column.null_count < len(column)) or is_text(column.type):
            column, counted = encodable(column).value_counts().flatten()
            counts = as_numpy(counted)
        numeric = ~np.isnan(Cells().numbers(column))
        self.numbers += int(counts @ numeric)
        self.others += 0 if is_number(column.type) else int(counts @ (~cells.blank(column) & ~numeric))
        if labelled and len(self.labels) <= MOST_LEVELS:
            for label, added in zip(cells.levels(column).to_pylist(), counts.tolist(), strict=True):
                if label is not None and len(self.labels) <= MOST_LEVELS:
                    spelling, count = self.labels.get(level_key(label), (label, 0))
                    self.labels[level_key(spelling)] = spelling, count + added

    @property
    def numeric(self) -> bool:
        return self.numbers > self.others


def is_scanned(source: Source | None) -> TypeGuard[Source]:
    """Whether it can be read to its end beforehand."""
    return source is not None and source.finite and not source.local


def _summaries(
    source: Source | None, table: pa.Table, cells: Cells, names: Sequence[str], labelled: set[str]
) -> dict[str, ColumnSummary]:
    """The first rows settle a column of numbers. Categories and empty columns are read to the end, if there is one."""
    summaries = {name: ColumnSummary() for name in names}
    for name, summary in summaries.items():
        summary.add(as_array(table[name]), cells, name in labelled)
    unsettled = [
        n for n, s in summaries.items() if (n in labelled and len(s.labels) <= MOST_LEVELS) or s.numbers + s.others == 0
    ]
    if unsettled and is_scanned(source):
        summaries |= {name: ColumnSummary() for name in unsettled}
        for chunk in chunks(source, unsettled):
            for name, own in zip(unsettled, find_columns(unsettled, chunk.table.column_names), strict=True):
                summaries[name].add(as_array(chunk.table[own]), cells, name in labelled)
    return summaries


def _is_numeric(table: pa.Table, name: str, cells: Cells) -> bool:
    summary = ColumnSummary()
    summary.add(as_array(table[name]), cells, False)
    return summary.numeric or not summary.others


def infer_schema(
    model: ModelSpec,
    missing: Sequence[str | float],
    source: Source,
    table: pa.Table,
    time: Column | None = None,
    beside_target: Sequence[str] = (),
) -> tuple[FeatureSchema, list[str]]:
    """`table` is the source's first rows. Also returns the columns that were left out.

    A nested target's features are by default the fields `beside_target`, and not the envelope about them.
    """
    if model.loss not in LOSSES:
        raise InputError(f"[model] has no loss {model.loss!r}. {suggest(model.loss, LOSSES)}")
    cells, names = Cells(missing, model.missing_level), table.column_names
    roles = _roles(model, names, LOSSES[model.loss])
    target = find_column(model.target, names)
    binary = np.isin(cells.numbers(as_array(table[target])), (0, 1, -1)).mean() > 0.9 and model.positive is None
    classed = {target} if model.loss == "logistic" and not binary else set()
    key = None if model.key is None else _key(model, table, target)
    reserved = {own for own in (key, None if time is None else find_column(time, names)) if own is not None}
    if target in roles.columns:
        raise InputError(f"The target {target!r} cannot also be the weight, the offset or the exposure.")
    reserved |= set(roles.columns) | set(names).difference(beside_target or names)
    features, terms, left_out, summaries = _features(model, cells, source, table, target, classed, reserved)
    lags = {
        find_column(n, names): sorted(set(k)) if isinstance(k, list) else list(range(1, k + 1))
        for n, k in model.lags.items()
    }
    _check_lags(lags, source, len(table))
    features += [Number(lag_name(name, lag)) for name, own in lags.items() for lag in own]
    if not (features or terms) and (model.features is None or not model.intercept):
        raise InputError(
            f"The source has no numeric column besides {target!r}. Check [source] delimiter, or list [model] features."
        )
    classes = _classes(target, summaries[target], model.positive) if classed else None
    return FeatureSchema(
        features,
        target,
        model.loss,
        list(missing),
        classes,
        lags,
        terms,
        model.hash if terms else None,
        True,
        key,
        None,
        roles,
        model.missing_level,
        model.power,
    ), left_out


def _check_lags(lags: dict[str, list[int]], source: Source, seen: int) -> None:
    """A row that lacks its earlier values is rejected, and a source must keep most of its rows."""
    check_width(sum(map(len, lags.values())), "[model] lags", "Use fewer lags.")
    longest = max((lag for own in lags.values() for lag in own), default=0)
    if seen < 2 * longest and is_scanned(source):
        seen = 0
        for chunk in chunks(source, list(lags)):
            if (seen := seen + len(chunk.table)) >= 2 * longest:
                return
        raise InputError(
            f"[model] lags reach back {longest:,} rows, and the source has {seen:,}."
            f" Most rows would lack their earlier values. Use lags of at most {seen // 2:,}."
        )


def _key(model: ModelSpec, table: pa.Table, target: str) -> str:
    assert model.key is not None
    names = table.column_names
    key = find_column(model.key, names)
    if key == target or key in (
        find_column(own, names) for own in (*(model.features or ()), *model.categorical, *model.levels)
    ):
        raise InputError(
            f"[model] key {key!r} is also the target or a feature. Each key has its own model, so remove it there."
        )
    if pa.types.is_nested(table[key].type):
        raise InputError(f"[model] key {key!r} holds lists or maps. Name a column of text or numbers.")
    if model.lags:
        raise InputError(
            "[model] lags count all records, whatever their key. With key, put the lagged values in the source."
        )
    return key


def _roles(spec: FeatureSpec, names: Sequence[str], loss: type[Loss] | None) -> Roles:
    roles = Roles(*(None if (own := getattr(spec, role)) is None else find_column(own, names) for role in ROLES))
    if roles.exposure is not None and loss and not issubclass(loss, LogLink):
        raise InputError(
            f"exposure multiplies the mean of a poisson, gamma or tweedie loss. Under {loss.name}, use weight."
        )
    return roles


def table_schema(spec: FeatureSpec, table: pa.Table, loss: type[Loss] | None = None) -> FeatureSchema:
    """For rows that come without their target, and are all that is known so far."""
    features, terms, _, _ = _features(spec, Cells((), spec.missing_level), None, table, None, set(), set())
    return FeatureSchema(
        features, None, terms=terms, hash=spec.hash if terms else None, may_be_sparse=True,
        roles=_roles(spec, table.column_names, loss), missing_level=spec.missing_level,
    )  # fmt: skip


def _features(
    spec: FeatureSpec,
    cells: Cells,
    source: Source | None,
    table: pa.Table,
    target: str | None,
    classed: set[str],
    reserved: set[str],
) -> tuple[list[Feature], list[TermFeature], list[str], dict[str, ColumnSummary]]:
    """The fixed features, those with terms, the columns left out, and what was seen in the columns.

    The `reserved` columns are features only if they are asked for.
    """
    names = table.column_names

    def found(wanted: Iterable[Column]) -> list[str]:
        return [find_column(name, names) for name in wanted]

    given, text = None if spec.features is None else found(spec.features), list(dict.fromkeys(found(spec.text)))
    if given is not None and (target in given or len(set(given)) < len(given)):
        raise InputError(f"[model] features must name each column once, and not the target, {target!r}.")
    groups = [list(group) for group in dict.fromkeys(tuple(found(group)) for group in spec.interactions)]
    factors = [name for group in groups for name in group]
    levels = {find_column(name, names): list(map(str, own)) for name, own in spec.levels.items()}
    categorical = {*found(spec.categorical), *levels}
    if target in (*text, *factors):
        raise InputError(f"text and interactions cannot name the target, {target!r}.")
    for name in categorical & set(text):
        raise InputError(f"{name!r} is listed both as text and as a category. Remove one.")
    worded = {name for name in (*(given or ()), *factors) if is_text(table[name].type) and name not in text}
    labelled = categorical | {name for name in worded - categorical if not _is_numeric(table, name, cells)}
    # Only later rows can tell what a column holds if its first are empty.
    empty = [name for name in given or () if table[name].null_count == len(table) and name not in (*labelled, *text)]
    labelled |= {
        name for name, own in _summaries(source, table, cells, empty, set()).items() if own.others > own.numbers
    }
    passed = {target, *reserved, *index_columns(table)}
    wanted = given if given is not None else [name for name in names if name not in passed]
    categorical |= labelled & set(wanted)
    splines = {find_column(name, names): own for name, own in spec.splines.items()}
    for name in splines.keys() & {target, *categorical, *text}:
        raise InputError(
            f"splines names {name!r}, which is the target, text or a category. It needs a feature of numbers."
        )
    wanted = [name for name in (*wanted, *sorted({*categorical, *splines} - {*wanted, target})) if name not in text]
    # Where there are terms anyway, the levels need not be known beforehand.
    termed = bool(text or groups or spec.hash or any(is_map(table[name].type) for name in given or ()))
    unlisted = categorical - set(levels) - {target}
    read = [name for name in wanted if not (termed and name in unlisted)]
    summaries = _summaries(source, table, cells, [*read, *classed], (set() if termed else unlisted) | classed)
    termed = termed or any(len(summaries[name].labels) > MOST_LEVELS for name in unlisted)

    features: list[Feature] = []
    terms: list[TermFeature] = [Words(name) for name in text]
    left_out = []
    for name in wanted:
        if name in unlisted:
            _check_category(name, as_array(table[name])[:MOST_LEVELS], cells, name in found(spec.categorical))
        if name in unlisted and termed:
            terms.append(Levels(name))
        elif name in categorical:
            # Without an intercept, the first category takes its place and keeps all its levels.
            whole_set = not spec.intercept and not any(isinstance(feature, Category) for feature in features)
            if name in levels and spec.missing_level and MISSING_LEVEL not in levels[name]:
                levels[name].append(MISSING_LEVEL)
            seen = sorted((spelling for spelling, _ in summaries[name].labels.values()), key=level_order)
            least = 2 if name in levels or is_scanned(source) else 1
            features.append(_category(name, levels.get(name) or seen, whole_set, least, name not in levels))
        elif name in splines:
            features.append(_spline(name, splines[name], source, table, cells))
        elif is_map(table[name].type) and given is not None:
            terms.append(Entries(name))
        elif feature := _numeric(name, summaries[name], asked=given is not None):
            features.append(feature)
        else:
            left_out.append(name)
    if not (features or terms):
        terms = [Entries(name) for name in left_out if is_map(table[name].type)]
        left_out = [name for name in left_out if not is_map(table[name].type)]

    def factor(name: str) -> TermFeature:
        if is_list(table[name].type):
            raise InputError(f"interactions names {name!r}, which holds lists. Use numbers, categories, text or maps.")
        kind = Levels if name in labelled else Entries if is_map(table[name].type) else Amount
        return Words(name, pairs=False) if name in text else kind(name)

    terms += [Interaction("*".join(group), [factor(name) for name in group]) for group in groups]
    return features, terms, left_out, summaries


def infer_features(
    wanted: Sequence[Column] | None, missing: Sequence[str | float], source: Source, table: pa.Table
) -> FeatureSchema:
    """A schema with no target: the given columns, or every numeric one."""
    names = table.column_names if wanted is None else [find_column(name, table.column_names) for name in wanted]
    found = (
        _numeric(*item, asked=wanted is not None)
        for item in _summaries(source, table, Cells(missing), names, set()).items()
    )
    return FeatureSchema([feature for feature in found if feature], None, missing=list(missing))


def _numeric(name: str, summary: ColumnSummary, asked: bool) -> Feature | None:
    if summary.ragged and not (asked and summary.size):
        if asked:
            raise InputError(f"The feature {name!r} holds mostly empty lists. Take it out of the features.")
        return None
    if summary.numeric or (asked and not summary.others):
        check_width(summary.size or 1, f"The list {name!r}")
        return Number(name) if summary.size is None else Vector(name, summary.size)
    if asked:
        raise InputError(f"The feature {name!r} holds neither numbers nor text. Take it out of the features.")
    return None


def _spline(name: str, given: int | list[float], source: Source | None, table: pa.Table, cells: Cells) -> Feature:
    """The knots come from all of a finite source, since it may be sorted."""
    if isinstance(given, list):
        return Spline(name, sorted(set(given)))
    values = np.empty(0)
    for own in (chunk.table for chunk in chunks(source, [name])) if is_scanned(source) else [table]:
        fresh = cells.numbers(as_array(own[find_column(name, own.column_names)]))
        values = np.union1d(values, fresh[np.abs(fresh) < HUGE])
        if len(values) > _MOST_DISTINCT:
            # Which values stay depends on themselves alone, so not on the order of the rows.
            ranks = (values.view(np.uint64) ^ values.view(np.uint64) >> 29) * np.uint64(0x9E3779B97F4A7C15)
            ranks[[0, -1]] = 0
            values = values[ranks <= np.partition(ranks, _MOST_DISTINCT)[_MOST_DISTINCT]]
    if len(values) < (2 if is_scanned(source) else 3):
        raise InputError(
            f"splines names {name!r}, and the rows at hand have {len(values)} different numbers there."
            " Check the column, or list its knots, as in [0, 10, 20, 50]."
        )
    return Spline(name, choose_knots(values, given))


def _check_category(name: str, column: pa.Array, cells: Cells, declared: bool) -> None:
    if pa.types.is_nested(column.type) and not is_map(column.type):
        raise InputError(f"The category {name!r} holds lists or unions. Name a column of text or numbers.")
    # Numbers with a decimal comma would otherwise become hundreds of levels without a word.
    spellings = [] if declared else cells.labels(column).drop_null().unique().to_pylist()
    numbers = [text for text in spellings if "," in text and is_written_number(text)]
    if 2 * len(numbers) > len(spellings):
        raise InputError(
            f'The feature {name!r} holds {numbers[0]!r}. For numbers, set [source] decimal to "," or ".".'
            " For a category, list it in [model] categorical."
        )


def _category(name: str, levels: list[str], whole_set: bool, least: int, is_open: bool) -> Feature:
    if len(set(map(level_key, levels))) != len(levels) or len(levels) < least:
        raise InputError(
            f"The category {name!r} needs two or more different levels, and has {levels}. Set [model] levels."
        )
    return Category(name, levels, None, is_open) if whole_set else Category(name, levels[1:], levels[0], is_open)


def _classes(name: str, summary: ColumnSummary, positive: str | int | bool | None) -> list[str]:
    """The two usual labels, if any other is rare enough to be a slip. The later in order is positive by default."""
    ranked = sorted((own for own in summary.labels.values() if own[0] != MISSING_LEVEL), key=lambda entry: -entry[1])
    if len(ranked) < 2 or sum(count for _, count in ranked[2:]) > 0.01 * ranked[1][1] + 1:
        shown = [label for label, _ in ranked[:5]]
        raise InputError(
            f"Logistic loss needs two classes, and the target {name!r} has {len(ranked)}, such as {shown}."
        )
    chosen = _POSITIVE if positive is None else (level_key(str(positive)),)
    classes = sorted(
        (label for label, _ in ranked[:2]), key=lambda label: (level_key(label) in chosen, level_key(label))
    )
    if positive is not None and level_key(classes[1]) not in chosen:
        raise InputError(f"The target {name!r} has no class {positive!r}. {suggest(str(positive), classes)}")
    return classes
