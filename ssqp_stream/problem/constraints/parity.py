"""Bounds on how far groups of the source's rows differ under the model."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from ssqp_stream.arrays import Array, Matrix, canonical, dense
from ssqp_stream.errors import InputError, suggest
from ssqp_stream.problem.constraints.base import Affine, Block
from ssqp_stream.problem.constraints.definition import Constraint, non_negative
from ssqp_stream.problem.inference.groups import Grouping, Groups
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Logistic
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.variables import Variables

# A rate's slope is that of a step smoothed over this share of the predictor's standard deviation.
_SMOOTHING = 0.05


def _gaps(values: Array) -> Array:
    """Between each pair, along the first axis. Fewer than two have one gap, of 0."""
    first, second = np.triu_indices(len(values), 1)
    return np.asarray(values[first] - values[second]) if len(first) else np.zeros((1, *values.shape[1:]))


def _weighted_sum(model: LinearModel, rows: Rows, factors: Array | float) -> Array:
    return model._summed(factors * rows.weights / rows.weights.sum(), rows)


def _mean_rows(model: LinearModel, groups: Groups) -> Matrix:
    """A row for each group, whose product with x is its mean predictor. A wide model's are sparse."""
    members = [model.conformed(group.rows) for group in groups.values()]
    if not model.wide:
        return np.array([_weighted_sum(model, rows, 1.0) for rows in members]).reshape(len(groups), model.size)
    if not members:
        return sp.csr_array((0, model.size))
    shares = [canonical(rows.weights[None, :] / rows.weights.sum()) for rows in members]
    means = [share @ canonical(model.design(rows.features)) for share, rows in zip(shares, members, strict=True)]
    return canonical(sp.vstack(means))


class MeanGaps(Affine):
    """The gaps between groups' mean predictors."""

    def __init__(self, model: LinearModel, groups: Groups, bound: float) -> None:
        self._counts = {label: group.count for label, group in groups.items()}
        self._means = _mean_rows(model, groups)
        gaps = _gaps(np.eye(len(groups)))
        matrix = canonical(canonical(gaps) @ self._means) if model.wide else _gaps(dense(self._means))
        super().__init__(matrix, np.full(len(gaps), -bound), np.full(len(gaps), bound))

    def figures(self, x: Array) -> dict[str, Any]:
        means = zip(self._counts.items(), dense(self._means @ x).tolist(), strict=True)
        return {"groups": {label: {"rows": count, "mean": mean} for (label, count), mean in means}}


class RateGaps(Affine):
    """The gaps between groups' shares of positive predictions. They are not convex, so these rows are a linearisation.

    A solve renews it until the true gaps are within the bound. At first it bounds nothing.
    """

    def __init__(self, model: LinearModel, groups: Groups, bound: float) -> None:
        self._model = model
        self.bound = bound
        self._groups = {label: model.conformed(group.rows) for label, group in groups.items()}
        rows = _gaps(np.zeros((len(groups), model.size)))
        super().__init__(rows, np.full(len(rows), -1.0), np.ones(len(rows)))

    def _predictors(self, x: Array) -> list[tuple[Rows, Array]]:
        return [(rows, self._model.predictor(x, rows.features)) for rows in self._groups.values()]

    def rates(self, x: Array) -> Array:
        # A row's offset is in its target.
        return np.array(
            [np.average(z + Logistic.offsets(rows) > 0, weights=rows.weights) for rows, z in self._predictors(x)]
        )

    def gap(self, x: Array) -> float:
        return float(np.abs(_gaps(self.rates(x))).max())

    def linearised(self, x: Array, aim: float, share: float) -> "RateGaps":
        """Exact at x, and within `aim`. Its slopes move this `share` of the way to those at x."""
        renewed = copy(self)
        predictors = [(rows, z + Logistic.offsets(rows)) for rows, z in self._predictors(x)]
        if share and predictors:
            width = _SMOOTHING * float(np.concatenate([z for _, z in predictors]).std()) or 1.0
            # A small group needs a wider step, or too few of its rows would lie on it.
            widths = [width * max(1.0, (5000 / len(z)) ** 0.25) for _, z in predictors]
            slopes = [
                _weighted_sum(self._model, rows, expit(z / h) * expit(-z / h) / h)
                for (rows, z), h in zip(predictors, widths, strict=True)
            ]
            renewed.matrix = (1 - share) * self.matrix + share * _gaps(np.array(slopes))
        if predictors and not any(Logistic.offsets(rows).any() for rows, _ in predictors):
            # Scaling the model changes no prediction, so the slopes must leave it free to find its best scale.
            growth = sum(_weighted_sum(self._model, rows, z) for rows, z in predictors)
            renewed.matrix = renewed.matrix - np.outer(renewed.matrix @ x, growth / (np.dot(growth, x) or 1.0))
        centre = renewed.matrix @ x - _gaps(self.rates(x))
        renewed.lower = centre - aim
        renewed.upper = centre + aim
        return renewed

    def figures(self, x: Array) -> dict[str, Any]:
        groups = {
            label: {"rows": len(rows), "mean": float(np.average(z, weights=rows.weights)), "rate": rate}
            for label, (rows, z), rate in zip(self._groups, self._predictors(x), self.rates(x).tolist(), strict=True)
        }
        excess = self.gap(x) - self.bound
        return {"groups": groups, "violation": max(0.0, excess), "slack": max(0.0, -excess)}


_MEASURES: dict[str, type[MeanGaps | RateGaps]] = {"mean": MeanGaps, "rate": RateGaps}


@dataclass(frozen=True, eq=False)
class Parity(Constraint):
    """Limits the gap between any two groups of the rows that are learnt.

    Parameters
    ----------
    group : str
        The column whose values are the groups. It need not be a feature. A row with no value there is in no group.
    bound : float
        The largest gap allowed.
    where : str, optional
        A condition in SQL on the rows that count. `"y = 1"` gives equal opportunity.
    measure : str, default "mean"
        "mean" compares the groups' mean linear predictors. In a classifier's `fit`, "rate" compares their shares of
        positive predictions.
    keys : list, optional
        With a model for each key, the keys for which it holds. By default it holds for all.
    output : optional
        It is of no use here, since this kind takes no model with several outputs.
    name : str, optional
        How results and messages refer to it. By default, its kind and its place in the list.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = {"hours": [1, 2, 3, 4], "team": ["a", "a", "b", "b"]}, [1, 2, 3, 4]
    >>> model = ssqp.ConstrainedRegressor([ssqp.Parity("team", 1.0)], features=["hours"]).fit(X, y)
    >>> {team: round(own["mean"], 3) for team, own in model.result_.constraints[0]["groups"].items()}
    {'a': 2.0, 'b': 3.0}
    """

    group: str
    bound: float
    where: str | None = None
    measure: str = "mean"

    def _grouping(self) -> Grouping:
        if not isinstance(self.group, str):
            raise InputError(f"A parity constraint's group is {self.group!r:.60}. It must be a column's name.")
        return Grouping(self.group, self.where, "rows" if self.measure == "rate" else "mean")

    def _on_groups(self, model: LinearModel, groups: Groups) -> Block:
        return _MEASURES[self.measure](model, groups, float(non_negative(self.bound)[0]))

    def _build(self, variables: Variables) -> Block:
        if not isinstance(self.measure, str) or self.measure not in _MEASURES:
            raise InputError(f"There is no measure {self.measure!r}. {suggest(str(self.measure), _MEASURES)}")
        model = variables.linear_model()
        if self.measure == "rate" and (model.wide or not isinstance(model.loss, Logistic)):
            raise InputError('measure = "rate" needs logistic loss, and at most 2,048 columns. Use "mean".')
        return self._seen(variables)
