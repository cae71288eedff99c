"""The schema that a job's [model] table or an estimator's parameters mean, given the rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ssqp_stream.errors import InputError, suggest
from ssqp_stream.features.cells.arrow_types import as_array
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.cells.spellings import GUESSED, TEXT_LABELS, VERBATIM, Missing, Spelling, spelling_of
from ssqp_stream.features.choosing.choice import FeatureChooser, numeric_feature
from ssqp_stream.features.choosing.classes import check_offset, has_many_classes, many_classes, two_classes
from ssqp_stream.features.choosing.summaries import ColumnSummary, KnownRows, is_scanned
from ssqp_stream.features.lags import lag_name
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.selection.key import key_columns
from ssqp_stream.features.selection.roles import ROLES, Roles
from ssqp_stream.features.spec import FeatureSpec, ModelSpec
from ssqp_stream.features.transforms import Number
from ssqp_stream.io.base import Chunk, Source, chunks
from ssqp_stream.io.columns import Column, check_width, find_column, present_columns
from ssqp_stream.io.findings import is_text_table
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.problem.losses import LOSSES, LogLink, Loss


class Inferred(NamedTuple):
    """A schema, the columns that it leaves out, and what was seen in those that were read."""

    schema: FeatureSchema
    left_out: list[str]
    summaries: dict[str, ColumnSummary]


def cells_for(table: pa.Table, usual: Spelling, missing: Missing = (), missing_level: bool = False) -> Cells:
    """Under the rule for typed rows, each column's type decides its own."""
    typed = {field.name: spelling_of(field.type) for field in table.schema} if usual == TEXT_LABELS else {}
    return Cells(missing, missing_level, usual, {name: rule for name, rule in typed.items() if rule != usual})


def source_spelling(first: Chunk, spec: SourceSpec) -> Spelling:
    if not is_text_table(first.detected):
        return TEXT_LABELS
    return VERBATIM if spec.exact_labels else GUESSED


def infer_schema(
    model: ModelSpec,
    spec: SourceSpec,
    source: Source,
    first: Chunk,
    beside_target: Sequence[str] = (),
    references: bool = False,
    others: Sequence[Column] = (),
) -> Inferred:
    """From the source's `first` rows. `references` is as for `FeatureChooser`, and `others` are no features by default.

    A nested target's features are by default the fields `beside_target`, and not the envelope about them.
    """
    if model.loss not in LOSSES:
        raise InputError(f"[model] has no loss {model.loss!r}. {suggest(model.loss, LOSSES)}")
    table = first.table
    names = table.column_names
    rows = KnownRows(table, source, is_text_table(first.detected))
    cells = cells_for(table, source_spelling(first, spec), spec.missing, model.missing_level)
    roles = _roles(model, names, LOSSES[model.loss])
    target = find_column(model.target, names)
    if target in roles.columns:
        raise InputError(f"The target {target!r} cannot also be the weight, the offset or the exposure.")
    binary = np.isin(cells.numbers(as_array(table[target])), (0, 1, -1)).mean() > 0.9 and model.positive is None
    classed = (model.loss == "logistic" and not binary) or model.loss == "softmax"
    key = _key(model, table, target)
    reserved = {*roles.columns, *set(names).difference(beside_target or names), *key_columns(key)}
    if spec.time is not None and spec.time not in others:
        reserved.add(find_column(spec.time, names))
    reserved |= present_columns(others, names)
    choice = FeatureChooser(model, rows, cells, target, reserved, references).choice(classed)
    lags = {
        find_column(name, names): sorted(set(given)) if isinstance(given, list) else list(range(1, given + 1))
        for name, given in model.lags.items()
    }
    _check_lags(lags, source, len(table))
    features = [*choice.features, *(Number(lag_name(name, lag)) for name in lags for lag in lags[name])]
    if not (features or choice.terms) and (model.features is None or not model.intercept):
        raise InputError(
            f"The source has no numeric column besides {target!r}. Check [source] delimiter, or list [model] features."
        )
    loss = model.loss
    classes = None
    if loss == "softmax":
        classes = many_classes(target, choice.summaries[target], model)
    elif classed:
        as_typed = choice.summaries[target]
        two_cells = cells
        if len(as_typed.labels) > 2 and not cells.spelling(target).folds:
            # Further labels may be no more than spellings of two classes, or of a gap.
            two_cells = replace(cells, spellings={**cells.spellings, target: GUESSED})
            choice.summaries.update(rows.summaries([target], [target], two_cells))
        if model.positive is None and has_many_classes(choice.summaries[target]):
            loss = "softmax"
            choice.summaries[target] = as_typed
            classes = many_classes(target, as_typed, model)
        else:
            cells = two_cells
            classes = two_classes(target, choice.summaries[target], model.positive)
    check_offset(loss, model)
    schema = FeatureSchema(
        features,
        target,
        loss=loss,
        missing=list(spec.missing),
        classes=classes,
        lags=lags,
        terms=choice.terms,
        hash=model.hash if choice.terms else None,
        may_be_sparse=True,
        key=key,
        roles=roles,
        missing_level=model.missing_level,
        power=model.power,
        usual_spelling=cells.usual_spelling,
        spellings=cells.spellings,
        treatment_coded=choice.treatment_coded,
    )
    return Inferred(schema, choice.left_out, choice.summaries)


def _check_lags(lags: dict[str, list[int]], source: Source, seen: int) -> None:
    """A row that lacks its earlier values is rejected, and a source must keep most of its rows."""
    check_width(sum(map(len, lags.values())), "[model] lags", "Use fewer lags.")
    longest = max((lag for column_lags in lags.values() for lag in column_lags), default=0)
    if seen < 2 * longest and is_scanned(source):
        seen = 0
        for chunk in chunks(source, list(lags)):
            if (seen := seen + len(chunk.table)) >= 2 * longest:
                return
        raise InputError(
            f"[model] lags reach back {longest:,} rows, and the source has {seen:,}."
            f" Most rows would lack their earlier values. Use lags of at most {seen // 2:,}."
        )


def _key(spec: FeatureSpec, table: pa.Table, target: str | None) -> str | list[str] | None:
    names = table.column_names
    keys = list(dict.fromkeys(find_column(column, names) for column in key_columns(spec.key)))
    for key in keys:
        features = (find_column(name, names) for name in (*(spec.features or ()), *spec.categorical, *spec.levels))
        if key == target or key in features:
            raise InputError(
                f"[model] key {key!r} is also the target or a feature. Each key has its own model, so remove it there."
            )
        if pa.types.is_nested(table[key].type):
            raise InputError(f"[model] key {key!r} holds lists or maps. Name a column of text or numbers.")
    return keys if len(keys) > 1 else next(iter(keys), None)


def _roles(spec: FeatureSpec, names: Sequence[str], loss: type[Loss] | None) -> Roles:
    roles = Roles(*(None if (name := getattr(spec, role)) is None else find_column(name, names) for role in ROLES))
    if roles.exposure is not None and loss and not issubclass(loss, LogLink):
        raise InputError(
            f"exposure multiplies the mean of a poisson, gamma or tweedie loss. Under {loss.name}, use weight."
        )
    return roles


def table_schema(
    spec: FeatureSpec, rows: KnownRows, usual: Spelling, loss: type[Loss] | None = None, references: bool = False
) -> FeatureSchema:
    """For rows that come without their target."""
    cells = cells_for(rows.first, usual, missing_level=spec.missing_level)
    choice = FeatureChooser(spec, rows, cells, references=references).choice()
    return FeatureSchema(
        choice.features,
        None,
        terms=choice.terms,
        hash=spec.hash if choice.terms else None,
        may_be_sparse=True,
        key=_key(spec, rows.first, None),
        roles=_roles(spec, rows.first.column_names, loss),
        missing_level=spec.missing_level,
        usual_spelling=usual,
        spellings=cells.spellings,
        treatment_coded=choice.treatment_coded,
    )


def infer_features(wanted: Sequence[Column] | None, missing: Missing, source: Source, table: pa.Table) -> FeatureSchema:
    """A schema with no target: the given columns, or every numeric one."""
    names = table.column_names if wanted is None else [find_column(name, table.column_names) for name in wanted]
    summaries = KnownRows(table, source).summaries(names, (), Cells(missing))
    found = (numeric_feature(name, summary, asked=wanted is not None) for name, summary in summaries.items())
    return FeatureSchema([feature for feature in found if feature], None, missing=list(missing))
