"""Linear regression under hard constraints."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_pinball_score

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.estimators.inputs import read_column, weightless
from ssqp_stream.estimators.one_row.records import number
from ssqp_stream.estimators.one_row.row_by_row import RowByRow
from ssqp_stream.estimators.parameters import check_kinds
from ssqp_stream.problem.losses import Logistic, Loss, Quantiles, Softmax, VectorLoss, as_loss
from ssqp_stream.solvers.serving.intervals import Calibration, Interval


class ConstrainedRegressor(RegressorMixin, RowByRow):  # type: ignore[misc]
    """Linear regression under hard constraints, on columns that need no scaling.

    It minimises (1/n)·Σ ℓ(w·x + b, y) + l1·‖w‖₁ + ½·l2·‖w‖² over the w and b that satisfy the constraints.
    `fit` solves a table exactly, and `partial_fit` learns a stream.

    Parameters
    ----------
    constraints : list, optional
        Any of this package's constraints, or SciPy's. If they conflict, fitting raises `InfeasibleError`.
    loss : str or loss object, default "squared"
        "squared", "huber", "quantile", "poisson", "gamma" or "tweedie", or an object such as `Huber(delta=2)`.
    delta : float, optional
        Huber's threshold, or the quantile loss's smoothing. By default it is estimated from the rows.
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
    interval : float, optional
        The share of the targets, such as 0.9, that `predict_interval` is to cover.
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
    power : float, optional
        The power of the Tweedie loss, which is 1.5 by default.
    quantile : float or list of float, optional
        The quantile of the quantile loss, which is 0.5 by default. A rising list fits several together, and `predict`
        then has a column for each.
    non_crossing : bool, default True
        Whether several quantiles are constrained to be in order on every row that is learnt.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        w and b, in the columns' own units. Several quantiles have a row each.
    coef_names_ : list of str
        The name of each entry of `coef_`.
    result_ : Result
        The status, the method that ran, each constraint's multiplier, and counts of rows and QPs.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0]
    >>> model = ssqp.ConstrainedRegressor([ssqp.CoefficientBounds(upper=1.5)]).partial_fit(X, y)
    >>> model.coef_, round(model.intercept_, 6), model.result_.method
    (array([1.5]), 0.5, 'newton')
    """

    # These defaults serve pickles that are older than the parameters.
    power: float | None = None
    quantile: float | Sequence[float] | None = None
    interval: float | None = None
    non_crossing: bool = True

    def __init__(
        self,
        constraints: Any = None,
        *,
        loss: str | Loss = "squared",
        delta: float | None = None,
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
        power: float | None = None,
        quantile: float | Sequence[float] | None = None,
        n_jobs: int | None = None,
        key: str | int | Sequence[str | int] | None = None,
        pool: bool = False,
        delay: int | None = None,
        interval: float | None = None,
        group_l1: float = 0.0,
        groups: Sequence[Sequence[str | int]] | None = None,
        warm_start: bool = False,
        non_crossing: bool = True,
    ) -> None:
        self.constraints = constraints
        self.loss = loss
        self.delta = delta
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
        self.interval = interval
        self.power = power
        self.quantile = quantile
        self.non_crossing = non_crossing

    def _loss(self) -> Loss:
        check_kinds(self)
        loss = as_loss(self.loss, {"delta": self.delta, "power": self.power, "quantile": self.quantile})
        if isinstance(loss, Logistic | Softmax):
            raise InputError(f"For {loss.name} loss use ConstrainedClassifier.")
        return loss

    def _target(self, y: Any, sample_weight: Any) -> Array:
        target = read_column(y, np.float64)
        loss = self._loss()
        if len(wrong := np.flatnonzero(~loss.accepts(target))):
            wrong = wrong[~(np.isnan(target) | weightless(sample_weight, len(target)))[wrong]]
        if len(wrong):
            raise InputError(
                f"y[{wrong[0]}] is {target[wrong[0]]:g}. Under {loss.name} loss it must be {loss.targets}."
            )
        return target

    def _whole_target(self, y: Any, sample_weight: Any) -> Array:
        return self._target(y, sample_weight)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Pass over the rows until the optimum is certified. A row with a NaN is refused."""
        return self._fit(X, y, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = getattr(self.loss, "name", self.loss) in ("poisson", "gamma", "tweedie")
        return tags

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn these rows, once each. A row with a NaN is skipped and counted."""
        return self._partial_fit(X, y, self._target(y, sample_weight), sample_weight)

    def predict(self, X: Any) -> Array:
        predictor = self._predictor(X)
        return self._model().definition.loss.response(predictor)

    def predict_interval(self, X: Any) -> Interval:
        """The arrays `lower` and `upper`, which are NaN until a few labels have tested the model."""
        return self._calibration().interval(self.predict(X))

    def _calibration(self) -> Calibration:
        feedback = self._model().feedback
        if not (feedback and feedback.calibration):
            raise InputError("The model has no intervals. Set interval, such as interval=0.9, before it learns.")
        return feedback.calibration

    def learn_one(self, x: Mapping[Any, Any], y: float, w: float = 1.0) -> Self:
        """Learn one row of weight w. A feature that x leaves out is 0, and a row with a NaN is skipped and counted."""
        fitted = self.__dict__.get("_fitted")
        loss = fitted.definition.loss if fitted else self._loss()
        target = y if type(y) is float else number(y, "y")
        if w and not (loss.quadratic or math.isnan(target) or loss.accepts(np.array([target]))[0]):
            raise InputError(f"y is {target:g}. Under {loss.name} loss it must be {loss.targets}.")
        return self._learn_one(x, target, w)

    def predict_one(self, x: Mapping[Any, Any]) -> Any:
        """A number, or a list of several quantiles. Before any row, it is the feasible model's nearest to 0."""
        predictor = self._predictor_one(x)
        fitted = self.__dict__.get("_fitted")
        loss = fitted.definition.loss if fitted else self._loss()
        return predictor if loss.quadratic else loss.response(np.array(predictor)).tolist()

    def predict_interval_one(self, x: Mapping[Any, Any]) -> tuple[float, float]:
        """The lower and the upper edge, which are NaN until a few labels have tested the model."""
        if self.interval and not self.__sklearn_is_fitted__():
            return math.nan, math.nan
        lower, upper = self._calibration().interval(np.array([self.predict_one(x)]))
        return float(lower[0]), float(upper[0])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², or for several quantiles the mean of their D², the share of the pinball loss that they explain."""
        loss = self._model().definition.loss
        if not isinstance(loss, Quantiles):
            return float(super().score(X, y, sample_weight))
        each = zip(loss.quantile, self.predict(X).T, strict=True)
        return float(np.mean([d2_pinball_score(y, own, sample_weight=sample_weight, alpha=q) for q, own in each]))

    @property
    def _has_outputs(self) -> bool:
        return isinstance(self._model().definition.loss, VectorLoss)

    @property
    def coef_(self) -> Array:
        coefficients, _ = self._coefficients()
        return coefficients if self._has_outputs else np.asarray(coefficients[0])

    @property
    def intercept_(self) -> Any:
        _, intercepts = self._coefficients()
        return intercepts if self._has_outputs else float(intercepts[0])
