"""Saved models: a job's last result, whose `model` key says how to read raw rows."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, csr, dense
from ssqp_stream.errors import InputError
from ssqp_stream.features.lags import with_lags
from ssqp_stream.features.one_record.readers import UNUSUAL, SchemaReader
from ssqp_stream.features.schema import Converted, FeatureSchema
from ssqp_stream.features.selection.source import SelectedSource
from ssqp_stream.features.vocabulary import TermColumns
from ssqp_stream.io.base import Chunk, chunks
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.problem.linear.row_keys import RowKeys
from ssqp_stream.problem.losses import LOSSES, VectorLoss, as_loss
from ssqp_stream.problem.outputs.names import OutputNames, split_name
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sparse.coefficients import Coefficients
from ssqp_stream.result import FORMAT, Result
from ssqp_stream.solvers.serving.intervals import Calibration
from ssqp_stream.text import decoded


def check_writable(path: Path) -> None:
    """Called before a job starts, so that its work is not lost at the end."""
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: its folder is read-only.")


def save(result: Result, path: Path) -> None:
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("w", encoding="utf-8") as file:
        json.dump(result, file, indent=2)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


class SavedModel:
    """A saved linear model, which predicts from raw records."""

    def __init__(self, saved: Mapping[str, Any]) -> None:
        self.schema = FeatureSchema.from_json(saved["model"]).for_predictions()
        self.loss = LOSSES[self.schema.loss]()
        self.outputs: Sequence[str] = saved.get("outputs", ())
        self._models: Mapping[str, Any] | None = saved.get("models")
        self.interval: Mapping[str, Any] | None = saved.get("interval")
        given = saved["coefficients"]
        if isinstance(given, Coefficients):
            names = given.names.features if isinstance(given.names, OutputNames) else given.names
            assert isinstance(names, TermColumns)
            self.schema = replace(self.schema, term_columns=names)
            self.weights = given.vector()
        else:
            self.weights = self._weights(given, whole="largest" not in saved)
            if self.schema.vocabulary is not None:
                self.schema.vocabulary.mark_unseen(saved["model"].get("unseen", ()))
        self.intercept = self._intercept(saved)

    def _intercept(self, saved: Mapping[str, Any]) -> Any:
        return float(saved["intercept"])

    def _weights(self, given: Mapping[str, float], whole: bool) -> Array:
        """A wide model lists only the coefficients that are not 0."""
        fixed = self.schema.fixed_names
        vocabulary = self.schema.vocabulary
        known = set(fixed)
        others = [name for name in given if name not in known] if self.schema.term_columns is not None else []
        if vocabulary is None:
            columns = np.array([len(fixed) + int(name.removeprefix("#")) for name in others], np.int64)
        else:
            columns = vocabulary.adopt(others, np.array([vocabulary.source_of(name) for name in others], np.int64))
        weights = np.zeros(len(self.schema.names))
        weights[: len(fixed)] = [given[name] if whole else given.get(name, 0.0) for name in fixed]
        weights[columns] = [given[name] for name in others]
        return weights

    @staticmethod
    def load(path: Path) -> "SavedModel":
        try:
            saved = json.loads(decoded(path.read_bytes()))
            if saved["format"] > FORMAT:
                raise InputError(f"{path} has format {saved['format']}, from a later release. Upgrade ssqp-stream.")
            if saved["status"] == "infeasible":
                raise InputError(f"{path} holds no usable model: {saved['message']}")
            return saved_model(saved)
        except OSError as error:
            raise InputError(f"Cannot read the model {path}: {error.strerror}.") from None
        except InputError:
            raise
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{path} is not a saved linear model. Make one with --output.") from None

    def fields(self, chunk: Chunk) -> dict[str, Array]:
        """Each record's `prediction`, and any `lower` and `upper`. They are NaN if it is unreadable."""
        return self._fields(self.schema.convert(chunk))

    @cached_property
    def _reader(self) -> SchemaReader | None:
        return SchemaReader(self.schema, self.schema.columns) if SchemaReader.serves(self.schema) else None

    def fields_of_one(self, record: Any) -> dict[str, Array] | None:
        """As `fields`, or None if the record must be read as a table."""
        if self._reader is None or type(record) is not dict:
            return None
        try:
            row = self._reader.row({column: record[column] for column in self.schema.columns})
        except UNUSUAL:
            return None
        values = np.fromiter(row.values(), float)
        features = csr(values, np.fromiter(row, np.int32), np.array([0, len(row)]), len(self.schema.names))
        return self._fields(Converted(Rows.of(features), {}))

    def _fields(self, converted: Converted) -> dict[str, Array]:
        predictions = self._predictions(converted)
        return {"prediction": predictions, **self._edges(predictions, converted.rows.keys)}

    def _predictions(self, converted: Converted) -> Array:
        with np.errstate(all="ignore"):
            # A running job's vocabulary may have grown since these weights.
            features = converted.rows.features
            weights = (
                np.pad(self.weights, (0, features.shape[1] - len(self.weights)))
                if features.shape[1] > len(self.weights)
                else self.weights
            )
            predictor = self._by_key(converted.rows, features @ weights + self.intercept)
            predictions = self.loss.response(predictor if converted.offsets is None else predictor + converted.offsets)
        predictions[list(converted.rejects)] = np.nan
        return predictions

    def _edges(self, predictions: Array, keys: RowKeys | None) -> dict[str, Array]:
        if self.interval is None:
            return {}
        labels = keys.labels.tolist() if keys else []
        own: list[dict[str, Any]] = [{}, *((self._models or {}).get(key, {}).get("interval", {}) for key in labels)]
        calibration = Calibration(np.array([Calibration.of_result({**self.interval, **each}).state for each in own]))
        return calibration.interval(predictions, keys.codes.astype(np.int64) + 1 if keys else None)._asdict()

    def _by_key(self, rows: Rows, shared: Array) -> Array:
        """Each row's predictor under its key's model. A key that has none keeps the `shared` one."""
        if self._models is None or rows.keys is None:
            return shared
        keys = RowKeys.join([rows.keys])
        owners = keys.codes
        table = np.full((len(keys.labels), rows.features.shape[1] + 1), np.nan)
        for coefficients, key in zip(table, keys.labels.tolist(), strict=True):
            if (entry := self._models.get(key)) is not None:
                slopes = [entry["coefficients"].get(name, 0.0) for name in self.schema.names]
                coefficients[:] = [*slopes, entry["intercept"]]
        predictor = np.einsum("ij,ij->i", dense(rows.features), table[owners, :-1]) + table[owners, -1]
        return np.where(np.isnan(table[owners, -1]), shared, predictor)

    def predict(self, spec: SourceSpec) -> Iterator[Array]:
        return (fields["prediction"] for fields in self.all_fields(spec))

    def all_fields(self, spec: SourceSpec) -> Iterator[dict[str, Array]]:
        self.schema = replace(self.schema, missing=[*self.schema.missing, *spec.missing])
        source = SelectedSource(spec.with_verbatim(self.schema.verbatim), Path.cwd(), [])
        return map(self.fields, chunks(with_lags(source, self.schema), self.schema.columns))


class SavedOutputs(SavedModel):
    """One with several outputs. Its `prediction` has a column for each."""

    def __init__(self, saved: Mapping[str, Any]) -> None:
        super().__init__(saved)
        self.loss = as_loss(self.schema.loss, {**saved["model"], "classes": self.outputs})

    def _intercept(self, saved: Mapping[str, Any]) -> Array:
        return np.array([saved["intercepts"][output] for output in self.outputs], float)

    def _weights(self, given: Mapping[str, float], whole: bool) -> Array:
        each: list[dict[str, float]] = [{} for _ in self.outputs]
        for name, value in given.items():
            parts = split_name(name, self.outputs)
            if parts is None:
                raise KeyError(name)
            each[parts[1]][parts[0]] = value
        columns = [super(SavedOutputs, self)._weights(own, whole) for own in each]
        width = len(self.schema.names)
        return np.column_stack([np.pad(column, (0, width - len(column))) for column in columns]).ravel()

    def _fields(self, converted: Converted) -> dict[str, Array]:
        """Each record's `prediction`, and under softmax its `class`."""
        assert isinstance(self.loss, VectorLoss)
        features = converted.rows.features
        table = self.weights.reshape(-1, len(self.outputs))
        with np.errstate(all="ignore"):
            # A running job's vocabulary may have grown since these weights.
            predictor = features @ np.pad(table, ((0, features.shape[1] - len(table)), (0, 0))) + self.intercept
            predictor += 0.0 if converted.offsets is None else converted.offsets[:, None]
            predictor[list(converted.rejects)] = np.nan
            return {"prediction": self.loss.response(predictor), **self.loss._fields(predictor)}


def saved_model(saved: Mapping[str, Any]) -> SavedModel:
    return SavedOutputs(saved) if "outputs" in saved else SavedModel(saved)


def as_json(values: Array, outputs: Sequence[str] | None = None) -> list[Any]:
    """One field of some predictions. A row with a number for each output is a mapping, and one with a gap is null."""
    if values.dtype == object:
        return list(values.tolist())
    if values.ndim == 1:
        known = np.isfinite(values)
        return list((values if known.all() else np.where(known, values, np.array(None))).tolist())
    rows = zip(values.tolist(), np.isfinite(values.sum(axis=1)).tolist(), strict=True)
    return [dict(zip(outputs or (), row, strict=True)) if known else None for row, known in rows]
