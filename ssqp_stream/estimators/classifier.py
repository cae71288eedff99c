"""Logistic regression under hard constraints."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.estimators.inputs import as_input_error, missing_labels, read_column, weightless
from ssqp_stream.estimators.one_row.row_by_row import RowByRow
from ssqp_stream.problem.constraints.build import as_constraints
from ssqp_stream.problem.constraints.builtin import MeanLossBound
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.losses import Logistic, Loss
from ssqp_stream.problem.variables import numbers

_NEGLIGIBLE = 1e-14


class ConstrainedClassifier(ClassifierMixin, RowByRow):  # type: ignore[misc]
    """Logistic regression on two classes under hard constraints, on columns that need no scaling.

    With z = w·x + b as the log-odds of `classes_[1]`, it minimises (1/n)·Σ [log(1 + eᶻ) − y·z] + l1·‖w‖₁ + ½·l2·‖w‖²
    over the w and b that satisfy the constraints. `fit` solves a table exactly, and `partial_fit` learns a stream.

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
        A weight for each class, by label. In `fit`, "balanced" gives both classes the same total weight.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        w and b, in the columns' own units.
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
    _class_factors: tuple[float, float] | None = None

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

    def _loss(self) -> Loss:
        return Logistic()

    def _class_weights(self) -> tuple[float, float] | None:
        """A class of no weight must still reach a constraint over the rows, so it then keeps a negligible one."""
        factors = self._class_factors
        if factors and any(constraint._reads_rows for constraint in as_constraints(self.constraints)):
            return max(factors[0], _NEGLIGIBLE * factors[1]), max(factors[1], _NEGLIGIBLE * factors[0])
        return factors

    def _weigh_classes(self, target: Array | None = None, sample_weight: Any = None) -> None:
        """The `target` is that of the whole table, if there is one."""
        given = self.class_weight
        labels = self.classes_.tolist()
        self._class_factors = None
        if given is None:
            return
        if isinstance(given, Mapping) and given.keys() <= set(labels):
            factors = numbers([given.get(label, 1.0) for label in labels], "class_weight")
        elif given == "balanced" and target is not None:
            weights = numbers(1.0 if sample_weight is None else sample_weight, "sample_weight", target.shape)
            totals = np.array([weights[target == label].sum() for label in (0, 1)])
            factors = totals.mean() / np.where(totals > 0, totals, 1.0)
        else:
            raise InputError(f'class_weight must be a dict whose keys are among {labels}, or in fit "balanced".')
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise InputError("class_weight must be finite, and 0 or more.")
        self._class_factors = float(factors[0]), float(factors[1])

    def _constraints(self) -> list[Constraint]:
        return [
            replace(c, y=self._target(c.y)) if isinstance(c, MeanLossBound) and c.y is not None else c
            for c in as_constraints(self.constraints)
        ]

    def _learn_classes(self, labels: Any, sample_weight: Any = None) -> None:
        labels = read_column(labels)
        present = ~missing_labels(labels)
        weighted = labels[present & ~weightless(sample_weight, len(labels))]
        labels = weighted if sample_weight is not None and len(set(weighted.tolist())) > 1 else labels[present]
        labels = np.array(labels.tolist()) if labels.dtype == object and not present.all() else labels
        with as_input_error():
            check_classification_targets(labels)
        classes = np.unique(labels)
        if len(classes) > 2:
            raise InputError(f"Only binary classification is supported. The target has {len(classes)} classes.")
        if len(classes) < 2:
            raise InputError("The target has one class so far. Pass classes=[both labels] to the first partial_fit.")
        self.classes_ = classes

    def _target(self, y: Any, sample_weight: Any = None) -> Array:
        labels = read_column(y)
        target = np.where(labels == self.classes_[1], 1.0, np.where(labels == self.classes_[0], 0.0, np.nan))
        unknown = np.flatnonzero(np.isnan(target) & ~missing_labels(labels) & ~weightless(sample_weight, len(labels)))
        if len(unknown):
            raise InputError(f"y[{unknown[0]}] is {labels[unknown[0]]!r}, and the classes are {self.classes_}.")
        return target

    def _whole_target(self, y: Any, sample_weight: Any) -> Array:
        self._learn_classes(y, sample_weight)
        target = self._target(y, sample_weight)
        self._weigh_classes(target, sample_weight)
        return target

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Pass over the rows until the optimum is certified. A row with a NaN is refused."""
        return self._fit(X, y, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learn these rows, once each. A row with a NaN is skipped and counted.

        Give `classes` if the first call does not hold both.
        """
        if not self.__sklearn_is_fitted__():
            self._learn_classes(*((y, sample_weight) if classes is None else (classes,)))
            self._weigh_classes()
        return self._partial_fit(X, y, self._target(y, sample_weight), sample_weight)

    def decision_function(self, X: Any) -> Array:
        return self._predictor(X)

    def predict_proba(self, X: Any) -> Array:
        predictor = self._predictor(X)
        return Logistic().response(np.column_stack([-predictor, predictor]))

    def predict(self, X: Any) -> Array:
        predictor = self._predictor(X)
        return np.asarray(self.classes_[(predictor > 0).astype(int)])

    def learn_one(self, x: Mapping[Any, Any], y: Any, w: float = 1.0, classes: Any = None) -> Self:
        """Learn one row of weight w. A feature that x leaves out is 0, and a row with a NaN is skipped and counted.

        Give `classes` at the first row, unless they are False and True, or 0 and 1.
        """
        if not self.__sklearn_is_fitted__():
            if classes is None and not (y is None or (isinstance(y, Real | np.bool_) and (y in (0, 1) or y != y))):
                raise InputError(f"y is {y!r:.60}. Pass classes=[both labels] to the first learn_one.")
            usual = [False, True] if isinstance(y, bool | np.bool_) else [0, 1]
            self._learn_classes(usual if classes is None else classes)
            self._weigh_classes()
        negative, positive = self.classes_.tolist()
        if y is None or y != y or not w:
            return self._learn_one(x, math.nan, w)
        if y not in (negative, positive):
            raise InputError(
                f"y is {y!r:.60}, and the classes are {self.classes_}. Pass classes to the first learn_one."
            )
        # A raw table's rows are given their classes' weights as they are read.
        if (factors := self._class_weights()) and not self._is_raw(not self.__sklearn_is_fitted__()):
            w *= factors[int(y == positive)]
        return self._learn_one(x, 1.0 if y == positive else 0.0, w, y)

    def _labels(self) -> list[Any]:
        return list(self.classes_.tolist()) if self.__sklearn_is_fitted__() else [False, True]

    def predict_proba_one(self, x: Mapping[Any, Any]) -> dict[Any, float]:
        """Each class's probability. Before any row, the classes are False and True."""
        predictor = self._predictor_one(x)
        negative, positive = self._labels()
        odds = math.exp(-abs(predictor))
        likely = 1 / (1 + odds)
        unlikely = odds / (1 + odds)
        return {negative: unlikely, positive: likely} if predictor > 0 else {negative: likely, positive: unlikely}

    def predict_one(self, x: Mapping[Any, Any]) -> Any:
        return self._labels()[self._predictor_one(x) > 0]

    @property
    def coef_(self) -> Array:
        return self._coefficients()[0][None, :]

    @property
    def intercept_(self) -> Array:
        return np.array([self._coefficients()[1]])
