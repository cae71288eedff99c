"""Constrained linear models with scikit-learn's protocol."""

import time
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d, validate_data

from ssqp_stream.arrays import Array, one_thread
from ssqp_stream.errors import InfeasibleError, InputError
from ssqp_stream.problem.assembly import adopt, model_program
from ssqp_stream.problem.curvature import Expansion
from ssqp_stream.problem.kinds import Constraint, MeanLossBound
from ssqp_stream.problem.linear_model import LinearModel, make_loss
from ssqp_stream.problem.losses import LOSSES, Logistic
from ssqp_stream.problem.objective import Tally
from ssqp_stream.problem.program import Program, preview
from ssqp_stream.problem.rows import HUGE, Rows
from ssqp_stream.problem.space import Space, numbers
from ssqp_stream.reporting import batch_result, conflict_result, stream_result
from ssqp_stream.result import Result
from ssqp_stream.solvers.batch import BatchSolve
from ssqp_stream.solvers.feasibility import Conflict, examine
from ssqp_stream.solvers.learner import Learner
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.table import Shard


class _Estimator(BaseEstimator):  # type: ignore[misc]
    constraints: Any
    l1: float
    l2: float
    fit_intercept: bool
    memory: float | None
    random_state: int | None
    solver: dict[str, Any] | None
    _learner: Learner
    _seconds: float

    def _loss(self) -> tuple[str, float | None]:
        raise NotImplementedError

    def _constraints(self) -> list[Constraint]:
        return adopt(self.constraints)

    def __sklearn_is_fitted__(self) -> bool:
        return "_learner" in vars(self) or "_solved" in vars(self)

    def _require_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit or partial_fit first.")

    def _settings(self) -> Settings:
        return Settings.parse({"memory": self.memory, "seed": self.random_state or 0, **(self.solver or {})}, "solver")

    def _rows(self, X: Any, target: Array, sample_weight: Any, reset: bool) -> Rows:
        # The kernels find missing values as they read each row, so a second pass here would be wasted.
        features = validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite=False)
        if len(target) != len(features):
            raise InputError(f"X has {len(features)} rows and y has {len(target)}. They must be equal.")
        if sample_weight is None:
            return Rows.of(features, target)
        weights = numbers(sample_weight, "sample_weight", (len(target),))
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError("sample_weight must be finite, and 0 or more.")
        return Rows(features, target, weights)

    def _program(self, rows: Rows) -> Program:
        """The problem, with constraints that are known to have a feasible point."""
        width = rows.features.shape[1]
        name, delta = self._loss()
        sample = preview(rows).sound()
        model = LinearModel(make_loss(name, delta, sample), width, bool(self.fit_intercept))
        self._names = [str(name) for name in getattr(self, "feature_names_in_", [f"x{j}" for j in range(width)])]
        program = model_program(Space(self._names, model.start(sample), model), self._constraints(), self.l1, self.l2)
        with one_thread():
            verdict = examine(program, model.spread(sample))
        if isinstance(verdict, Conflict):
            result = conflict_result(program, self._names, verdict)
            raise InfeasibleError(result["message"], result)
        return replace(program, start=verdict)

    def _fit(self, X: Any, target: Array, sample_weight: Any) -> Self:
        started, rows = time.perf_counter(), self._rows(X, target, sample_weight, reset=True)
        self.__dict__.pop("_learner", None)
        self.__dict__.pop("_solved", None)
        _refuse_gaps(target, "y")
        program = self._program(rows)
        with one_thread():
            # One copy now, if the rows are not in C order, saves one each pass.
            rows = replace(rows, features=np.ascontiguousarray(rows.features))
            solve = BatchSolve(program, Shard.of(program.objective, rows), self._settings())
            if solve.tally.rejected:
                _refuse_gaps(np.abs(rows.features).max(axis=1), "X")
            while solve.status == "running":
                solve.step()
        result = batch_result(solve, self._names)
        result["seconds"], self.n_iter_ = time.perf_counter() - started, result["version"]
        self._solved: tuple[Array, Result] = solve.current.point.x, result
        # What a later partial_fit goes on from.
        self._seed: tuple[Program, Expansion, Tally] = program, solve.expansion(), solve.tally
        if result["status"] != "optimal":
            warnings.warn(result["message"], ConvergenceWarning, stacklevel=3)
        return self

    def _partial_fit(self, X: Any, target: Array, sample_weight: Any) -> Self:
        started, first = time.perf_counter(), not self.__sklearn_is_fitted__()
        rows = self._rows(X, target, sample_weight, reset=first)
        if "_solved" in vars(self):
            program, expansion, tally = self._seed
            self._learner = Learner(replace(program, start=self._solved[0]), self._settings(), (expansion, tally))
            self._seconds = self.__dict__.pop("_solved")[1]["seconds"]
        learner = Learner(self._program(rows), self._settings()) if first else self._learner
        learner.feed(rows)
        self._learner = learner
        self._seconds = (0.0 if first else self._seconds) + time.perf_counter() - started
        return self

    def _x(self) -> Array:
        self._require_fitted()
        return self._solved[0] if "_solved" in vars(self) else self._learner.progress().model.x

    def _predictor(self, X: Any) -> Array:
        x = self._x()
        features = validate_data(self, X, reset=False, dtype=np.float64, ensure_all_finite=False)
        with np.errstate(invalid="ignore"):
            predictor: Array = features @ x[: self.n_features_in_] + x[self.n_features_in_ :].sum()
        _refuse_gaps(predictor, "X")
        return predictor

    @property
    def result_(self) -> Result:
        """The full result: multipliers, counts of rows and QPs, and the loss."""
        self._require_fitted()
        if "_solved" in vars(self):
            return self._solved[1]
        result = stream_result(self._learner.method.program, self._names, self._learner.progress(), "running")
        result["seconds"] = self._seconds
        return result


class ConstrainedRegressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """Linear regression under hard constraints: the mean loss + l1·‖w‖₁ + ½·l2·‖w‖², on raw columns.

    `loss` is "squared", "huber" (with threshold `delta`, by default from the first rows) or "poisson".
    With `memory`, `partial_fit` tracks about that many recent rows. `solver` takes the keys of a job's
    [solver] table. `partial_fit` skips a row with a NaN or an infinity and counts it in `result_`; `fit` and
    `predict` refuse one, as scikit-learn's own do.

    >>> X, y = [[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0]
    >>> from ssqp_stream import CoefficientBounds
    >>> model = ConstrainedRegressor([CoefficientBounds(upper=1.5)]).partial_fit(X, y)
    >>> model.coef_, round(model.intercept_, 6)
    (array([1.5]), 0.5)
    """

    def __init__(
        self,
        constraints: Any = None,
        *,
        loss: str = "squared",
        delta: float | None = None,
        l1: float = 0.0,
        l2: float = 0.0,
        fit_intercept: bool = True,
        memory: float | None = None,
        random_state: int | None = None,
        solver: dict[str, Any] | None = None,
    ) -> None:
        self.constraints, self.loss, self.delta, self.l1, self.l2 = constraints, loss, delta, l1, l2
        self.fit_intercept, self.memory, self.random_state, self.solver = fit_intercept, memory, random_state, solver

    def _loss(self) -> tuple[str, float | None]:
        if self.loss == "logistic":
            raise InputError("For logistic loss use ConstrainedClassifier.")
        return self.loss, self.delta

    def _target(self, y: Any) -> Array:
        target = _column(y, np.float64)
        if self.loss == "poisson" and (target < 0).any():
            raise InputError(f"y[{np.argmax(target < 0)}] is negative. Poisson loss needs counts of 0 or more.")
        return target

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Solve to the tolerance, by VARAS."""
        return self._fit(X, self._target(y), sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn these rows, once each, by SSQP-Skip."""
        return self._partial_fit(X, self._target(y), sample_weight)

    def predict(self, X: Any) -> Array:
        predictor = self._predictor(X)
        return LOSSES[self.loss]().response(predictor)

    @property
    def coef_(self) -> Array:
        return self._x()[: self.n_features_in_].copy()

    @property
    def intercept_(self) -> float:
        return float(self._x()[self.n_features_in_ :].sum())


class ConstrainedClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """Logistic regression on two classes under hard constraints. The parameters are `ConstrainedRegressor`'s.

    The linear predictor is the log-odds of `classes_[1]`.
    """

    def __init__(
        self,
        constraints: Any = None,
        *,
        l1: float = 0.0,
        l2: float = 0.0,
        fit_intercept: bool = True,
        memory: float | None = None,
        random_state: int | None = None,
        solver: dict[str, Any] | None = None,
    ) -> None:
        self.constraints, self.l1, self.l2 = constraints, l1, l2
        self.fit_intercept, self.memory, self.random_state, self.solver = fit_intercept, memory, random_state, solver

    def _loss(self) -> tuple[str, float | None]:
        return "logistic", None

    def _constraints(self) -> list[Constraint]:
        return [replace(c, y=self._target(c.y)) if isinstance(c, MeanLossBound) else c for c in adopt(self.constraints)]

    def _learn_classes(self, labels: Any) -> None:
        labels = _column(labels)
        labels = labels[~_missing(labels)]
        check_classification_targets(labels)
        classes = np.unique(labels)
        if len(classes) > 2:
            raise InputError(f"Only binary classification is supported. The target has {len(classes)} classes.")
        if len(classes) < 2:
            raise InputError("The target has one class so far. Pass classes=[both labels] to the first partial_fit.")
        self.classes_ = classes

    def _target(self, y: Any) -> Array:
        labels = _column(y)
        target = np.where(labels == self.classes_[1], 1.0, np.where(labels == self.classes_[0], 0.0, np.nan))
        unknown = np.flatnonzero(np.isnan(target) & ~_missing(labels))
        if len(unknown):
            raise InputError(f"y[{unknown[0]}] is {labels[unknown[0]]!r}, and the classes are {self.classes_}.")
        return target

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Solve to the tolerance, by VARAS."""
        self._learn_classes(y)
        return self._fit(X, self._target(y), sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learn these rows, once each, by SSQP-Skip. Give `classes` if the first call does not hold both."""
        if not self.__sklearn_is_fitted__():
            self._learn_classes(y if classes is None else classes)
        return self._partial_fit(X, self._target(y), sample_weight)

    def decision_function(self, X: Any) -> Array:
        return self._predictor(X)

    def predict_proba(self, X: Any) -> Array:
        predictor = self._predictor(X)
        return Logistic().response(np.column_stack([-predictor, predictor]))

    def predict(self, X: Any) -> Array:
        predictor = self._predictor(X)
        return np.asarray(self.classes_[(predictor > 0).astype(int)])

    @property
    def coef_(self) -> Array:
        return self._x()[None, : self.n_features_in_].copy()

    @property
    def intercept_(self) -> Array:
        return np.array([self._x()[self.n_features_in_ :].sum()])


def _refuse_gaps(values: Array, name: str) -> None:
    if not (sound := np.abs(values) < HUGE).all():
        raise InputError(
            f"Input {name} contains NaN or inf, first in row {sound.argmin()}. Fill it in or leave it out."
        )


def _column(y: Any, dtype: Any = None) -> Array:
    if y is None:
        raise InputError("This estimator requires y to be passed, but the target y is None.")
    return np.asarray(column_or_1d(y, dtype=dtype, warn=True))


def _missing(labels: Array) -> Array:
    return np.asarray(
        (labels != labels) | np.equal(labels, np.array(None)) if labels.dtype == object else labels != labels
    )
