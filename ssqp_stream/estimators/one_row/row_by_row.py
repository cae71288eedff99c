"""`learn_one` and `predict_one`."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.errors import InputError
from ssqp_stream.estimators.base import PARAMETERS
from ssqp_stream.estimators.fitted import FittedModel, Shortcut
from ssqp_stream.estimators.inputs import Table
from ssqp_stream.estimators.one_row import record_columns, records
from ssqp_stream.estimators.one_row.river import RiverStep
from ssqp_stream.estimators.one_row.shortcuts import NumbersShortcut, ReaderShortcut, SparseShortcut
from ssqp_stream.estimators.parameters import check_kinds
from ssqp_stream.features.one_record.readers import KeyReader, RecordReader, SchemaReader
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.kalman.method import Tracking
from ssqp_stream.solvers.kalman.one_row import OneRow
from ssqp_stream.solvers.paper.sparse.one_row import can_step_by_row


class RowByRow(RiverStep):
    """The estimators' interface for one row at a time."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in PARAMETERS and "_fitted" in vars(self):
            self._fitted.drop_shortcut()
        super().__setattr__(name, value)

    def _begin(self, x: Mapping[Any, Any], target: float) -> None:
        """A model of the columns that x has."""
        if not x:
            raise InputError("The first row has no feature. Give it at least one.")
        check_kinds(self)
        if self._is_raw(first=True):
            table, schema, _ = self._read([x], np.array([target]), None, first=True, whole=False)
        else:
            names = [str(name) for name in x]
            table = Rows.of(np.array([records.values(x, names)]), np.array([target]))
            schema = None
            self._take_columns(names)
        self._fitted = self._new_model(table, table.finite_rows(), schema)

    def _row(self, x: Mapping[Any, Any], target: float, weight: float, label: Any = None) -> Table:
        """x in the model's columns."""
        definition = self._fitted.definition
        if definition.schema is None:
            return Table(Rows(np.array([records.values(x, definition.names)]), np.array([target]), np.array([weight])))
        record = record_columns.filled(x, definition.schema, self.feature_names_in_.tolist())
        labels = None if label is None else [label]
        return self._read([record], np.array([target]), [weight], first=False, whole=False, y=labels)

    def _gain_numbers(self, x: Mapping[Any, Any]) -> None:
        """A column for each new key. It was 0 in every row so far."""
        definition = self._fitted.definition
        known = set(definition.names)
        new = [name for name in dict.fromkeys(map(str, x)) if name not in known]
        if not new:
            return
        if not hasattr(self, "feature_names_in_"):
            raise InputError(f"The model's columns are named x0, x1, …, and x has {new[0]!r}. Use those names.")
        names = [*definition.names, *new]
        # A value that is no number is refused before the model changes.
        records.values(x, names)
        self._fitted = self._fitted.redefined(
            replace(definition, names=names), Rows.of(np.empty((0, len(names)))), appended=True
        )
        self._take_columns(names)

    def _gain_features(self, x: Mapping[Any, Any], schema: FeatureSchema) -> None:
        """The same for a model of a raw table, unless its features are listed."""
        columns = self.feature_names_in_.tolist()
        new = record_columns.new_features(x, columns) if self.features is None else []
        if not new:
            return
        schema, change = record_columns.with_features(schema, new)
        definition = self._fitted.definition
        constraints = [record_columns.on_columns(constraint, change) for constraint in definition.constraints]
        schema.mention(constraints)
        definition = replace(definition, schema=schema, names=schema.names, constraints=constraints)
        self._fitted = self._fitted.redefined(definition, Rows.of(np.empty((0, len(schema.names)))), change)
        self._take_columns([*columns, *(feature.column for feature in new)])

    def _take_columns(self, names: Sequence[str] | Array) -> None:
        self.n_features_in_ = len(names)
        self.feature_names_in_ = np.asarray(names, dtype=object)

    def _learn_one(self, x: Any, target: float, weight: float, label: Any = None) -> Self:
        fitted = self.__dict__.get("_fitted")
        if not 0 <= weight < math.inf:
            raise InputError(f"w is {weight}. It must be finite, and 0 or more.")
        if fitted and (shortcut := self._shortcut_for(fitted, x)) and shortcut.learn(x, target, weight):
            if shortcut.is_due:
                shortcut.flush()
                self._warn(fitted.fresh_notes(), stacklevel=4)
            return self
        x = records.checked(x)
        if not fitted:
            self._begin(x, target)
        self._fitted.row_by_row = True
        schema = self._fitted.definition.schema
        with self._whole_or_not_at_all():
            if schema is None:
                self._gain_numbers(x)
            else:
                self._gain_features(x, schema)
            row = self._row(x, target, weight, label)
            self._follow_parameters(row.rows, row.rows)
            self._feed(row.with_weight())
        self._fitted.shortcut = self._shortcut(x)
        self._fitted.constraints_then = list(self.constraints) if isinstance(self.constraints, list) else None
        return self

    def _shortcut_for(self, fitted: FittedModel, x: Any) -> Shortcut | None:
        # A list can change without being set.
        unchanged = fitted.constraints_then is None or fitted.constraints_then == self.constraints
        return fitted.shortcut if unchanged and type(x) is dict else None

    def _shortcut(self, x: Mapping[Any, Any]) -> Shortcut | None:
        """For the rows after x, which the general way has just learnt."""
        fitted = self._fitted
        definition = fitted.definition
        schema = definition.schema
        if schema and (self._class_weights() or not SchemaReader.serves(schema)):
            return None
        stream = fitted.open_stream()
        if can_step_by_row(stream) and not fitted.feedback:
            reader = self._reader()
            fitted.settled_stream()
            return SparseShortcut(fitted, reader) if reader else None
        if stream.statistics or not isinstance(stream.method, Tracking):
            return None
        path = OneRow(fitted.settled_stream(), fitted.feedback)
        if schema is None and len(x) == len(definition.names):
            keys = {str(key): key for key in x}
            return NumbersShortcut(path, [keys.get(name, name) for name in definition.names])
        reader = self._reader()
        return ReaderShortcut(path, reader, len(definition.names)) if reader else None

    def _reader(self) -> RecordReader | None:
        definition = self._fitted.definition
        if definition.schema:
            return SchemaReader(definition.schema, self.feature_names_in_.tolist())
        if not isinstance(definition.names, list):
            return None
        return KeyReader(definition.names, self._take_columns if hasattr(self, "feature_names_in_") else None)

    def _predictor_one(self, x: Any) -> Any:
        """A number, or a list with one for each output."""
        fitted = self.__dict__.get("_fitted")
        if fitted and (shortcut := self._shortcut_for(fitted, x)):
            z = shortcut.predictor(x)
            if z is not None and abs(z) < HUGE:
                return z
        x = records.checked(x)
        if not fitted:
            return self._first_predictor(x)
        if schema := fitted.definition.schema:
            record = record_columns.filled(x, schema, self.feature_names_in_.tolist())
            return self._predictor([record], one_row=True)[0].tolist()
        row = self._row(x, 0.0, 1.0).rows
        for name in np.array(fitted.definition.names)[~(np.abs(row.features[0]) < HUGE)].tolist():
            raise InputError(f"x[{name!r}] is missing or infinite. Fill it in, or leave it out to mean 0.")
        self._follow_parameters(row, row)
        return self._fitted.predictor_one(row)[0].tolist()

    def _first_predictor(self, x: Mapping[Any, Any]) -> Any:
        """Before any row: that of the feasible model nearest to 0."""
        blank = copy(self)
        # With no target the row sets no scale, so every x gets the same model.
        blank._begin(x, math.nan)
        return blank._predictor_one(x)
