"""What the regressor and the classifier share."""

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from ssqp_stream.arrays import Array, row_peaks
from ssqp_stream.errors import InfeasibleError, InputError
from ssqp_stream.estimators import tables
from ssqp_stream.estimators.definition import ModelDefinition
from ssqp_stream.estimators.fitted import FittedModel
from ssqp_stream.estimators.inputs import Table, read_features, read_rows, refuse_gaps
from ssqp_stream.estimators.keyed import KeyedModel
from ssqp_stream.estimators.migration import PRIVATE_ATTRIBUTES, migrated_fit
from ssqp_stream.estimators.parameters import check_kinds, threads
from ssqp_stream.estimators.row_constraints import warn_of_far_rows, with_raw_rows, with_selected_rows
from ssqp_stream.features.choosing.references import needs_references
from ssqp_stream.features.choosing.remarks import ignored_by_model
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.selection.roles import Roles
from ssqp_stream.problem.constraints.build import as_constraints
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.inference.spec import class_factors
from ssqp_stream.problem.losses import Loss
from ssqp_stream.problem.outputs.select import one_output
from ssqp_stream.problem.program import preview, spread_preview
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sparse.names import Numbered
from ssqp_stream.problem.variables import Variables
from ssqp_stream.result import Result
from ssqp_stream.solvers.batch.diagnosis import MESSAGES
from ssqp_stream.solvers.batch.loop import KnownPass
from ssqp_stream.solvers.reporting import NOT_CONVEX, Notes
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.storage.pickles import Versioned

PARAMETERS = (
    "constraints",
    "loss",
    "delta",
    "power",
    "quantile",
    "non_crossing",
    "class_weight",
    "standard_errors",
    "l1",
    "l2",
    "group_l1",
    "groups",
    "fit_intercept",
    "memory",
    "pool",
    "delay",
    "interval",
    "random_state",
    "solver",
    *tables.PARAMETERS,
)
_FIXED = ("loss", "delta", "power", "quantile", "class_weight", "fit_intercept")
# Up to this many unnamed columns, a result lists them all.
_LISTED_COLUMNS = 1 << 16
_CHANGED = object()


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, dict):
        value = list(value.items())
    return [leaf for item in value for leaf in _leaves(item)] if isinstance(value, list | tuple) else [value]


def _same(these: list[Any], those: list[Any]) -> bool:
    return len(these) == len(those) and all(
        a is b or (isinstance(a, str | int | float | Loss) and type(a) is type(b) and a == b)
        for a, b in zip(these, those, strict=True)
    )


class Estimator(Versioned, BaseEstimator):  # type: ignore[misc]
    """Turns scikit-learn's calls into those of a `FittedModel`."""

    constraints: Any
    l1: float
    l2: float | str
    fit_intercept: bool
    memory: float | str | None
    random_state: int | None
    solver: dict[str, Any] | None
    # These defaults serve pickles that are older than the parameters.
    categorical: Any = None
    levels: Any = None
    text: Any = None
    interactions: Any = None
    hash: int | None = None
    features: Any = None
    splines: Any = None
    missing_level: bool | None = None
    weight: Any = None
    offset: Any = None
    exposure: Any = None
    standard_errors: bool = False
    n_jobs: int | None = None
    delay: int | None = None
    key: Any = None
    pool: bool = False
    group_l1: float = 0.0
    groups: Any = None
    warm_start: bool = False
    _fitted: FittedModel
    _given: dict[str, list[Any]]  # the parameters that `_fitted` follows

    def _loss(self) -> Loss:
        raise NotImplementedError

    def _whole_target(self, y: Any, sample_weight: Any) -> Array:
        """As numbers, when y is that of all the rows."""
        raise NotImplementedError

    def _constraints(self) -> list[Constraint]:
        return as_constraints(self.constraints)

    def _class_weights(self) -> Sequence[float] | None:
        return None

    def _settings(self) -> Settings:
        given = {"memory": self.memory, "seed": self.random_state or 0, **(self.solver or {})}
        if (settings := Settings.parse(given, "solver")).memory_seconds:
            raise InputError('A duration needs a job\'s [source] time. Here memory is a number of rows, or "auto".')
        return settings

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def _model(self) -> FittedModel:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit or partial_fit first.")
        return self._fitted

    def _is_raw(self, first: bool, X: Any = None) -> bool:
        """Whether X is a raw table. It or the parameters say so at the first rows, and the model afterwards."""
        if first:
            values = (getattr(self, name) for name in tables.PARAMETERS)
            described = any(value is not None and value is not False for value in values)
            grouped = any(each._grouping() or each._limit_columns() for each in as_constraints(self.constraints))
            return described or grouped or tables.has_labels(X)
        return self._fitted.definition.schema is not None

    def _read(self, X: Any, target: Array, sample_weight: Any, first: bool, whole: bool, y: Any = None) -> Table:
        """`whole` says that these are all the rows, and that each must be usable. `y` is the target as it was given."""
        if first:
            check_kinds(self)
        if self._is_raw(first, X):
            table = self._read_table(X, read_rows(np.empty((len(target), 0)), target, sample_weight), first, whole, y)
        else:
            table = Table(read_rows(read_features(self, X, reset=first), target, sample_weight))
        if factors := self._class_weights():
            weights = table.rows.weights * class_factors(factors, target)
            table = table._replace(rows=replace(table.rows, weights=weights))
        return table

    def _read_table(self, X: Any, given: Rows, first: bool, whole: bool, y: Any) -> Table:
        table = tables.as_table(X)
        loss = self._loss()
        if len(table) != len(given):
            raise InputError(f"X has {len(table)} rows and y has {len(given)}. They must be equal.")
        if first:
            self.n_features_in_ = table.num_columns
            self.feature_names_in_ = np.array(table.column_names, dtype=object)
            spec = tables.spec_of(self, table.column_names)
            constraints = as_constraints(self.constraints)
            kinds = [(type(constraint), vars(constraint)) for constraint in constraints]
            references = needs_references(self.standard_errors, (self.l1, self.l2, self.group_l1), kinds)
            schema = tables.schema_of(spec, X, table, given, whole, loss, references)
            schema = schema.grouped_for(constraints).shaped_by(constraints)
        else:
            assert self._fitted.definition.schema is not None
            schema = self._fitted.definition.schema
        table = tables.with_target(table, given.target if y is None else y) if schema.groupings else table
        for note in tables.notes_on(schema, spec, table) if first else ():
            warnings.warn(note, stacklevel=5 + whole)
        found = tables.complete(schema, table, given.weights) if whole else tables.converted(schema, table)
        if whole and schema.vocabulary is not None:
            schema.vocabulary.declare()
        rows = replace(found.rows, target=given.target.copy(), weights=given.weights * found.rows.weights)
        rows.target[list(found.rejects)] = np.nan
        return Table(rows if found.offsets is None else loss._with_offsets(rows, found.offsets), schema, found.offsets)

    def _definition(self, table: Rows, loss: Loss, schema: FeatureSchema | None) -> ModelDefinition:
        constraints = self._constraints()
        width = table.features.shape[1]
        if schema:
            constraints = [with_raw_rows(constraint, schema, loss) for constraint in constraints]
            schema = schema.shaped_by(constraints)
            schema.mention(constraints)
            names = schema.names
        elif hasattr(self, "feature_names_in_"):
            names = [str(name) for name in self.feature_names_in_]
        else:
            names = Numbered(width) if table.sparse and width > _LISTED_COLUMNS else list(Numbered(width))
        constraints = with_selected_rows(constraints, table, bool(schema and schema.roles != Roles()))
        return ModelDefinition(
            names,
            loss,
            bool(self.fit_intercept),
            constraints,
            self.l1,
            self.l2,
            self._settings(),
            table.sparse,
            schema,
            bool(self.standard_errors),
            self._class_weights(),
            self.delay and int(self.delay),
            getattr(self, "interval", None),
            bool(self.pool),
            self.group_l1,
            self.groups,
            bool(getattr(self, "non_crossing", True)),
        )

    def _new_model(
        self,
        table: Rows,
        sample: Rows,
        schema: FeatureSchema | None,
        whole: bool = False,
        earlier: FittedModel | None = None,
    ) -> FittedModel:
        """It starts from an `earlier` model, if that has the same variables."""
        definition = self._definition(table, self._loss()._calibrated(sample), schema)
        for text in self._ignored(definition, solving=whole):
            warnings.warn(text, stacklevel=4 + whole)
        start = definition.model.start(sample)
        if earlier and earlier.definition.has_variables_of(definition):
            start = earlier.x
        seen = definition.groups_of(table) if whole else {}
        program = definition.feasible_program(start, sample, seen)
        if not (schema or sample.sparse):
            warn_of_far_rows(
                self._constraints(),
                Variables(definition.names, one_output(definition.model, start)[0]),
                sample.features,
            )
        if not program.constraints.is_feasible(program.start):
            warnings.warn(MESSAGES["undecided"], ConvergenceWarning, stacklevel=4 + whole)
        self._given = self._parameters()
        if self.key is None:
            return FittedModel(definition, program, seen)
        keyed = KeyedModel(definition, program)
        keyed.threads = threads(self.n_jobs)
        return keyed

    def _ignored(self, definition: ModelDefinition, solving: bool) -> list[str]:
        """A sentence for each parameter that has no effect."""
        schema = definition.schema
        unused = ignored_by_model(
            definition.loss.name, getattr(self, "delta", None), self.hash, schema.hash if schema else None
        )
        if self.groups is not None and not self.group_l1:
            unused = [*unused, "groups has no effect here, since group_l1 is 0."]
        return [*definition.settings.ignored(solving), *unused]

    def _parameters(self) -> dict[str, list[Any]]:
        """Flattened, so that a change shows even if it was made within a list or a dict."""
        return {name: _leaves(getattr(self, name)) for name in PARAMETERS if hasattr(self, name)}

    def _follow_parameters(self, table: Rows, sample: Rows) -> None:
        """Parameters that were set since the last call take effect now."""
        now = self._parameters()
        fitted = self._fitted
        changed = [name for name, leaves in now.items() if not _same(leaves, self._given.get(name, leaves))]
        if not changed:
            return
        check_kinds(self)
        definition = self._definition(table, fitted.definition.loss, fitted.definition.schema)
        definition = replace(definition, sparse=fitted.definition.sparse, names=fitted.definition.names)
        if "constraints" not in changed:
            definition = replace(definition, constraints=fitted.definition.constraints)
        fixed = [name for name in changed if name in (*_FIXED, *tables.PARAMETERS)]
        if fixed or not fitted.can_continue(definition.settings):
            raise InputError(
                f"{(fixed or ['solver'])[0]} cannot change in mid-stream. Set it back, or start with a clone."
            )
        self._fitted = fitted.redefined(definition, sample)
        self._given = now

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> Self:
        started = time.perf_counter()
        earlier = self.__dict__.get("_fitted") if self.warm_start else None
        self._solve(self._read_whole(X, y, sample_weight), earlier)
        self._fitted.seconds = time.perf_counter() - started
        return self

    def _read_whole(self, X: Any, y: Any, sample_weight: Any) -> Table:
        return self._read(X, self._whole_target(y, sample_weight), sample_weight, first=True, whole=True, y=y)

    def _solve(self, read: Table, earlier: FittedModel | None, known: KnownPass | None = None) -> KnownPass | None:
        """Given a pass over these same rows, it need not make that again. It returns its own last."""
        table = read.rows
        self.__dict__.pop("_fitted", None)
        refuse_gaps(table.target, "y", table.weights)
        rows, schema, offsets = read.with_weight()
        if not len(rows):
            raise InputError("Every row has a sample weight of zero, so there is nothing to fit.")
        fitted = self._new_model(table, spread_preview(rows).finite_rows(), schema, whole=True, earlier=earlier)
        result, last_pass = fitted.solve(
            rows, threads(self.n_jobs), lambda: refuse_gaps(row_peaks(table.features), "X", table.weights), known
        )
        if result["status"] == "infeasible":
            raise InfeasibleError(result["message"], result)
        fitted.calibrate(rows, offsets)
        self._fitted = fitted
        self.n_iter_ = result["version"]
        if result["status"] != "optimal":
            warnings.warn(result["message"], ConvergenceWarning, stacklevel=4)
        # Whoever bounds rates has been told by the docs what that means.
        if doubt := result.get("warning", "").removesuffix(NOT_CONVEX).strip():
            warnings.warn(doubt, stacklevel=4)
        return last_pass

    @contextmanager
    def _whole_or_not_at_all(self) -> Iterator[None]:
        """Reading rows teaches the vocabulary their terms, which it must forget if they are then refused."""
        if self.__sklearn_is_fitted__():
            self._fitted.flush()
        try:
            yield
        except BaseException:
            if self.__sklearn_is_fitted__():
                self._fitted.forget_unlearnt_terms()
            raise

    def _partial_fit(self, X: Any, y: Any, target: Array, sample_weight: Any) -> Self:
        started = time.perf_counter()
        first = not self.__sklearn_is_fitted__()
        with self._whole_or_not_at_all():
            read = self._read(X, target, sample_weight, first, whole=False, y=y)
            unweighted = sample_weight is None and not read.schema and not self._class_weights()
            used = read if unweighted else read.with_weight()
            if first:
                self._fitted = self._new_model(read.rows, preview(used.rows).finite_rows(), read.schema)
            else:
                self._follow_parameters(read.rows, preview(used.rows))
            self._feed(used)
        self._fitted.seconds += time.perf_counter() - started
        return self

    def _feed(self, table: Table) -> None:
        self._warn(self._fitted.feed(table.rows, table.offsets, threads(self.n_jobs)), stacklevel=5)

    @staticmethod
    def _warn(notes: Notes, stacklevel: int) -> None:
        for text in notes.warnings:
            warnings.warn(text, ConvergenceWarning, stacklevel=stacklevel)
        if notes.advice:
            warnings.warn(notes.advice, stacklevel=stacklevel)

    def _predictor(self, X: Any, one_row: bool = False) -> Array:
        fitted = self._model()
        offsets = None
        if schema := fitted.definition.schema:
            found = tables.complete(schema.for_predictions(), tables.as_table(X))
            rows = found.rows
            offsets = found.offsets
        else:
            rows = Rows.of(read_features(self, X, reset=False))
        with np.errstate(invalid="ignore"):
            predictor = fitted.predictor_one(rows) if one_row else fitted.predictor(rows)
        refuse_gaps(predictor if predictor.ndim == 1 else predictor.sum(axis=1), "X")
        return predictor if offsets is None else np.asarray((predictor.T + offsets).T)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @property
    def coef_names_(self) -> Sequence[str]:
        """The name of each entry of `coef_`."""
        return list(self._model().definition.names)

    def _coefficients(self) -> tuple[Array, Array]:
        """A row of coefficients for each output, and their intercepts."""
        fitted = self._model()
        table = fitted.x.reshape(-1, fitted.definition.model.outputs)
        width = len(fitted.definition.names)
        return table[:width].T.copy(), table[width:].sum(axis=0)

    @property
    def result_(self) -> Result:
        """The full result: the method, multipliers, counts of rows and QPs, and the loss."""
        return self._model().result

    @property
    def standard_errors_(self) -> dict[str, float | None]:
        """By name, with the intercept's. One that a constraint pins is 0, and one that the data leave open is None."""
        if "standard_errors" not in self.result_:
            raise AttributeError(
                "There are no standard errors. They need standard_errors=True, and a fit that converged."
            )
        return dict(self.result_["standard_errors"])

    def _export(self) -> dict[str, Any]:
        attributes = dict(vars(self))
        fitted = attributes.pop("_fitted", None)
        given = attributes.pop("_given", {})
        now = self._parameters()
        changed = [name for name, leaves in given.items() if not _same(leaves, now[name])]
        return {"attributes": attributes, "fitted": fitted and fitted.export(), "changed": changed}

    def _import(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state["attributes"])
        if state["fitted"]:
            self._fitted = (KeyedModel if "shards" in state["fitted"] else FittedModel).restore(state["fitted"])
            self._given = self._parameters() | {name: [_CHANGED] for name in state.get("changed", ())}

    def _migrate(self, attributes: dict[str, Any]) -> dict[str, Any]:
        public = {name: value for name, value in attributes.items() if name not in PRIVATE_ATTRIBUTES}
        self.__dict__.update(public)
        learnt = "_learner" in attributes or "_solved" in attributes
        fitted = migrated_fit(attributes, self._constraints(), self._settings()) if learnt else None
        return {"attributes": public, "fitted": fitted}
