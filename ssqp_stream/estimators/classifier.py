"""Logistic and softmax regression under hard constraints."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import unique_labels

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.estimators.classes import check_count, classes_in, places_among, unknown_rows
from ssqp_stream.estimators.inputs import as_input_error, read_column
from ssqp_stream.estimators.one_row.row_by_row import RowByRow
from ssqp_stream.problem.constraints.build import as_constraints
from ssqp_stream.problem.constraints.builtin import MeanLossBound
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.losses import Logistic, Loss, Softmax
from ssqp_stream.problem.variables import numbers
from ssqp_stream.text import as_text

_NEGLIGIBLE = 1e-14


class ConstrainedClassifier(ClassifierMixin, RowByRow):  # type: ignore[misc]
    """Logistic regression under hard constraints, on columns that need no scaling.

    With z = w·x + b as the log-odds of `classes_[1]`, it minimises (1/n)·Σ [log(1 + eᶻ) − y·z] + l1·‖w‖₁ + ½·l2·‖w‖²
    over the w and b that satisfy the constraints. `fit` solves a table exactly, and `partial_fit` learns a stream.

    With three classes or more, each has a predictor z_k = w_k·x + b_k, and a row's loss is log Σ exp(z_k) − z_y.

    Parameters
    ----------
    constraints : list, optional
        Any of this package's constraints, or SciPy's. If they conflict, fitting raises `InfeasibleError`.
    l1, l2 : float, default 0
        The weights of the penalties, in the columns' own units. The intercept is not penalised.
        `l2="auto"` finds the penalty from the rows, whatever the columns' units.
    group_l1 : float, default 0
        Adds this multiple of the sum of the groups' Euclidean norms, which sets whole groups of coefficients to 0.
    groups : list of lists, optional
        Those groups, by name or position. Of the rest, each category, each curve and each other column is a group.
    warm_start : bool, default False
        Whether `fit` starts from the last model. The answer is the same.
    fit_intercept : bool, default True
        Whether the model has an intercept b.
    memory : float or "auto", optional
        Makes a stream follow drift. A row's weight falls by a factor of e over this many rows, or the pace is found.
    key : str or list, optional
        Columns of X whose values each get a model. Those are in `result_.models`, and `coef_` is that of a new key.
    pool : bool, default False
        Whether each key's model shrinks towards a prior that is learnt from all the keys.
    delay : int, optional
        Says that each row which a stream learns was predicted this many rows earlier, before its label was known.
        `memory="auto"`, the reported loss and the intervals then go by those predictions.
    random_state : int, optional
        The seed. Results are repeatable without one.
    solver : dict, optional
        Keys of a job's [solver] table, such as `method` and `tolerance`.
    n_jobs : int, optional
        The number of threads that share the rows, or -1 for every core. The result depends on it, but not on timing.
    categorical, text : list, optional
        The columns of X that are categories, and those that give words and pairs of words. In a pandas or Polars
        frame, other columns of strings are categories too, and so are columns whose type is a category.
    levels : dict, optional
        The only levels that a category may have, by column. The first is the reference.
    interactions : list of lists, optional
        Columns whose products are features too, such as `[["city", "device"]]`.
    hash : int, optional
        Levels, words and interactions share 2**hash columns. By default each has its own.
    features : list, optional
        The columns of X to predict from. By default all are, apart from the next three.
    weight, offset, exposure : str, optional
        Columns of X that weigh each row, that add to its linear predictor, and that multiply its mean under a log link.
    splines : dict, optional
        For each column that is to have a smooth curve, the number of its coefficients or a list of its knots.
    missing_level : bool, default False
        Whether a category's missing values are a level of their own.
    standard_errors : bool, default False
        Whether to find robust standard errors, which are then in `standard_errors_`.
    class_weight : dict or "balanced", optional
        A weight for each class, by label. In `fit`, "balanced" gives every class the same total weight.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        w and b, in the columns' own units. They have one row for two classes, and otherwise one for each class.
    coef_names_ : list of str
        The name of each entry of `coef_`.
    result_ : Result
        The status, the method that ran, each constraint's multiplier, and counts of rows and QPs.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[0.0], [1.0], [2.0], [3.0]], ["no", "yes", "no", "yes"]
    >>> model = ssqp.ConstrainedClassifier([ssqp.CoefficientBounds(upper=0.5)]).fit(X, y)
    >>> model.coef_, model.predict([[3.0]]).tolist()
    (array([[0.5]]), ['yes'])
    """

    # These defaults serve pickles that are older than the parameter.
    class_weight: Any = None
    _class_factors: tuple[float, ...] | None = None
    # Under softmax, the classes in the order of the model's outputs, which is that in which a stream met them.
    _outputs: Array | None = None
    # Whether a stream may meet further classes.
    _open_classes = True

    def __init__(
        self,
        constraints: Any = None,
        *,
        l1: float = 0.0,
        l2: float | str = 0.0,
        fit_intercept: bool = True,
        memory: float | str | None = None,
        random_state: int | None = None,
        solver: dict[str, Any] | None = None,
        categorical: Sequence[str | int] | None = None,
        levels: dict[str, list[str | int]] | None = None,
        text: Sequence[str | int] | None = None,
        interactions: Sequence[Sequence[str | int]] | None = None,
        hash: int | None = None,
        features: Sequence[str | int] | None = None,
        weight: str | int | None = None,
        offset: str | int | None = None,
        exposure: str | int | None = None,
        splines: Mapping[Any, int | Sequence[float]] | None = None,
        missing_level: bool = False,
        standard_errors: bool = False,
        class_weight: Mapping[Any, float] | str | None = None,
        n_jobs: int | None = None,
        key: str | int | Sequence[str | int] | None = None,
        pool: bool = False,
        delay: int | None = None,
        group_l1: float = 0.0,
        groups: Sequence[Sequence[str | int]] | None = None,
        warm_start: bool = False,
    ) -> None:
        self.constraints = constraints
        self.l1 = l1
        self.l2 = l2
        self.group_l1 = group_l1
        self.groups = groups
        self.warm_start = warm_start
        self.fit_intercept = fit_intercept
        self.memory = memory
        self.random_state = random_state
        self.solver = solver
        self.categorical = categorical
        self.levels = levels
        self.text = text
        self.interactions = interactions
        self.hash = hash
        self.features = features
        self.weight = weight
        self.offset = offset
        self.exposure = exposure
        self.splines = splines
        self.missing_level = missing_level
        self.standard_errors = standard_errors
        self.n_jobs = n_jobs
        self.key = key
        self.pool = pool
        self.delay = delay
        self.class_weight = class_weight

    @property
    def _by_target(self) -> Array:
        """The class that each value of the target stands for."""
        return self.classes_ if self._outputs is None else self._outputs

    def _loss(self) -> Loss:
        if self._outputs is None:
            return Logistic()
        if self.offset is not None:
            raise InputError("offset is for two classes, since it would add alike to all of several. Leave it out.")
        return Softmax(tuple(str(as_text(label)) for label in self._outputs.tolist()))

    def _class_weights(self) -> tuple[float, ...] | None:
        """A class of no weight must still reach a constraint over the rows, so it then keeps a negligible one."""
        factors = self._class_factors
        if factors and any(constraint._reads_rows for constraint in as_constraints(self.constraints)):
            return tuple(max(factor, _NEGLIGIBLE * max(factors)) for factor in factors)
        return factors

    def _weigh_classes(self, target: Array | None = None, sample_weight: Any = None) -> None:
        """The `target` is that of the whole table, if there is one."""
        given = self.class_weight
        labels = self._by_target.tolist()
        self._class_factors = None
        if given is None:
            return
        may_name_others = target is None and self._open_classes and self._outputs is not None
        if isinstance(given, Mapping) and (may_name_others or given.keys() <= set(labels)):
            factors = numbers([given.get(label, 1.0) for label in labels], "class_weight")
        elif given == "balanced" and target is not None:
            weights = numbers(1.0 if sample_weight is None else sample_weight, "sample_weight", target.shape)
            totals = np.array([weights[target == place].sum() for place in range(len(labels))])
            factors = totals.mean() / np.where(totals > 0, totals, 1.0)
        else:
            raise InputError(f'class_weight must be a dict whose keys are among {labels}, or in fit "balanced".')
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise InputError("class_weight must be finite, and 0 or more.")
        self._class_factors = tuple(factors.tolist())

    def _constraints(self) -> list[Constraint]:
        return [
            replace(c, y=self._target(c.y)) if isinstance(c, MeanLossBound) and c.y is not None else c
            for c in as_constraints(self.constraints)
        ]

    def _learn_classes(self, labels: Any, sample_weight: Any = None, is_open: bool = True) -> None:
        classes = classes_in(labels, sample_weight)
        if len(classes) < 2:
            raise InputError("The target has one class so far. Pass classes=[all labels] to the first partial_fit.")
        self.classes_ = classes
        self._outputs = classes if len(classes) > 2 else None
        self._open_classes = is_open

    def _target(self, y: Any, sample_weight: Any = None) -> Array:
        labels = read_column(y)
        target = places_among(labels, self._by_target)
        if len(unknown := unknown_rows(labels, target, sample_weight)):
            raise InputError(f"y[{unknown[0]}] is {labels[unknown[0]]!r}, and the classes are {self.classes_}.")
        return target

    def _whole_target(self, y: Any, sample_weight: Any) -> Array:
        self._learn_classes(y, sample_weight)
        target = self._target(y, sample_weight)
        self._weigh_classes(target, sample_weight)
        return target

    def _check_third_class(self, label: Any) -> None:
        """What was written for the log-odds of two classes would mean something else among three."""
        given = {"key": self.key, "delay": self.delay, "offset": self.offset, "standard_errors": self.standard_errors}
        given |= {"constraints": as_constraints(self.constraints) or None, 'memory = "auto"': self.memory == "auto"}
        for name in (name for name, value in given.items() if value is not None and value is not False):
            raise InputError(
                f"y has {label!r:.60}, and the classes are {self.classes_}. With {name}, a stream of two classes cannot"
                " gain a third. Correct the label, or pass classes=[all labels] to the first call."
            )

    def _gain_classes(self, new: Array) -> None:
        with as_input_error():
            classes = unique_labels(self.classes_, new)
        check_count(classes)
        if self._outputs is None:
            self._check_third_class(new.tolist()[0])
            text = f"y has a third class, {new.tolist()[0]!r:.60}, so the model now has a predictor for each class."
            warnings.warn(text, stacklevel=5)
        factors = self._class_factors
        self._outputs = np.array([*self._by_target.tolist(), *new.tolist()], classes.dtype)
        self.classes_ = classes
        if isinstance(self.class_weight, Mapping):
            self._weigh_classes()
        elif factors:
            self._class_factors = (*factors, *[1.0] * len(new))
        fitted = self._fitted
        self._fitted = fitted.with_classes(
            replace(fitted.definition, loss=self._loss(), class_weights=self._class_weights())
        )

    @contextmanager
    def _meeting(self, y: Any, sample_weight: Any) -> Iterator[None]:
        """With any new classes among these labels, unless the rows are then refused."""
        before = dict(vars(self))
        try:
            if self._open_classes and self.__sklearn_is_fitted__():
                labels = read_column(y)
                unknown = unknown_rows(labels, places_among(labels, self._by_target), sample_weight)
                if len(unknown):
                    self._gain_classes(classes_in(labels[unknown]))
            yield
        except BaseException:
            if "_fitted" in before and vars(self).get("_outputs") is not before.get("_outputs"):
                self.__dict__ = before
            raise

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Pass over the rows until the optimum is certified. A row with a NaN is refused."""
        return self._fit(X, y, sample_weight)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learn these rows, once each. A row with a NaN is skipped and counted.

        A class may first appear in a later call. If the first call lists `classes`, any other label is refused.
        """
        if not self.__sklearn_is_fitted__():
            if classes is None:
                self._learn_classes(y, sample_weight)
            else:
                self._learn_classes(classes, is_open=False)
            self._weigh_classes()
        with self._meeting(y, sample_weight):
            return self._partial_fit(X, y, self._target(y, sample_weight), sample_weight)

    def _by_class(self, values: Array) -> Array:
        """From an entry for each output, on the last axis, to scikit-learn's form. That has one for two classes."""
        if self._outputs is None:
            return values
        values = values[..., np.argsort(self._outputs)]
        return values if len(self._outputs) > 2 else np.asarray(values[..., -1] - values[..., 0])

    def decision_function(self, X: Any) -> Array:
        return self._by_class(self._predictor(X))

    def predict_proba(self, X: Any) -> Array:
        predictor = self._predictor(X)
        if self._outputs is None:
            return Logistic().response(np.column_stack([-predictor, predictor]))
        return np.asarray(Softmax().response(predictor)[:, np.argsort(self._outputs)])

    def predict(self, X: Any) -> Array:
        predictor = self._predictor(X)
        return np.asarray(self._by_target[(predictor > 0).astype(int) if predictor.ndim == 1 else predictor.argmax(1)])

    def _first_classes(self, y: Any, classes: Any) -> None:
        if classes is not None:
            self._learn_classes(classes, is_open=False)
        elif y is None or (isinstance(y, Real | np.bool_) and (y in (0, 1) or y != y)):
            self._learn_classes([False, True] if isinstance(y, bool | np.bool_) else [0, 1])
        elif as_constraints(self.constraints) or self.key is not None or self.memory == "auto":
            raise InputError(f"y is {y!r:.60}. Pass classes=[all labels] to the first learn_one.")
        else:
            self.classes_ = self._outputs = classes_in([y])
            self._open_classes = True
        self._weigh_classes()

    def learn_one(self, x: Mapping[Any, Any], y: Any, w: float = 1.0, classes: Any = None) -> Self:
        """Learn one row of weight w. A feature that x leaves out is 0, and a row with a NaN is skipped and counted.

        A class may first appear at any row. If the first call lists `classes`, any other label is refused.
        """
        if not self.__sklearn_is_fitted__():
            self._first_classes(y, classes)
        if y is None or y != y or not w:
            return self._learn_one(x, math.nan, w)
        labels = self._by_target.tolist()
        if y in labels:
            return self._learn_label(x, labels.index(y), w, y)
        if not self._open_classes:
            raise InputError(f"y is {y!r:.60}, and the classes are {self.classes_}. Correct it, or list it in classes.")
        with self._meeting([y], None):
            return self._learn_label(x, len(labels), w, y)

    def _learn_label(self, x: Mapping[Any, Any], place: int, weight: float, label: Any) -> Self:
        # A raw table's rows are given their classes' weights as they are read.
        if (factors := self._class_weights()) and not self._is_raw(not self.__sklearn_is_fitted__()):
            weight *= factors[place]
        return self._learn_one(x, float(place), weight, label)

    def _labels(self) -> list[Any]:
        return list(self._by_target.tolist()) if self.__sklearn_is_fitted__() else [False, True]

    def predict_proba_one(self, x: Mapping[Any, Any]) -> dict[Any, float]:
        """Each class's probability. Before any row, the classes are False and True."""
        predictor = self._predictor_one(x)
        if isinstance(predictor, list):
            return dict(zip(self._labels(), Softmax().response(np.array(predictor)).tolist(), strict=True))
        negative, positive = self._labels()
        odds = math.exp(-abs(predictor))
        likely = 1 / (1 + odds)
        unlikely = odds / (1 + odds)
        return {negative: unlikely, positive: likely} if predictor > 0 else {negative: likely, positive: unlikely}

    def predict_one(self, x: Mapping[Any, Any]) -> Any:
        predictor = self._predictor_one(x)
        return self._labels()[predictor.index(max(predictor)) if isinstance(predictor, list) else predictor > 0]

    @property
    def coef_(self) -> Array:
        return np.atleast_2d(self._by_class(self._coefficients()[0].T).T)

    @property
    def intercept_(self) -> Array:
        return np.atleast_1d(self._by_class(self._coefficients()[1]))
