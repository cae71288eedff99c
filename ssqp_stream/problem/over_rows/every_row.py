"""A constraint on every row. Few rows bind, so only those of least slack are kept."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, Self

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.constraints.base import FEASIBLE, Affine, Block, Constraints
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.over_rows.row_functions import RowFunction
from ssqp_stream.problem.over_rows.rule import Rule
from ssqp_stream.problem.rows import Rows

# So many rows are kept, and at least so many for each variable of a dense problem.
_KEPT = 2000
_KEPT_EACH = 4
# Repeats are looked for among this many times as many.
_CANDIDATES = 4


@dataclass(frozen=True)
class TightRows:
    """Some rows, and the limits of each. Of `count` rows in all, the model had `broken` so many when they came."""

    rows: Rows
    lower: Array
    upper: Array
    count: int
    broken: int
    least_bound: float = 0.0  # by which both limits are widened, if the least that will do is asked for
    shortfall: float = 0.0  # by which a stream loosens a constraint that cannot hold

    def at(self, places: Array) -> Self:
        return replace(self, rows=self.rows[places], lower=self.lower[places], upper=self.upper[places])

    def faded(self, keep: float) -> Self:
        """A row binds however old it is."""
        return self

    def excess(self, values: Array) -> Array:
        """`values` has one for each row, or several such lists, of which each row's worst counts."""
        excess = np.maximum(values - self.upper, self.lower - values)
        return np.asarray(np.atleast_2d(excess).max(axis=0, initial=-np.inf) - self.least_bound)


@dataclass(frozen=True)
class Limit:
    """A number, or else a column of `Rows.limits`. A row that lacks its value there has no such limit."""

    value: float
    column: int | None = None

    def of(self, rows: Rows) -> Array:
        if self.column is None:
            return np.full(len(rows), self.value)
        assert rows.limits is not None
        return np.where(np.isnan(rows.limits[:, self.column]), self.value, rows.limits[:, self.column])


class EveryRow(Rule[TightRows]):
    """A solve adds each pass's worst rows, until a pass finds none broken."""

    finds_bound = False

    @abstractmethod
    def _values(self, model: Objective, x: Array, rows: Rows) -> Array: ...

    @abstractmethod
    def _limits(self, rows: Rows) -> tuple[Array, Array]: ...

    def measure(self, model: Objective, x: Array, rows: Rows) -> TightRows:
        lower, upper = self._limits(rows)
        every = TightRows(Rows(rows.features, rows.target, rows.weights), lower, upper, len(rows), 0)
        values = self._values(model, x, rows)
        excess = every.excess(values)
        sizes = np.abs(np.atleast_2d(values)).max(axis=0, initial=0.0)
        broken = np.count_nonzero(excess > FEASIBLE * (sizes + sizes[:_KEPT].mean()))
        return replace(_tightest(every, excess, _most(model)), broken=int(broken))

    def merged(self, earlier: TightRows, later: TightRows) -> TightRows:
        return TightRows(
            Rows.join([earlier.rows, later.rows]),
            np.append(earlier.lower, later.lower),
            np.append(earlier.upper, later.upper),
            earlier.count + later.count,
            earlier.broken + later.broken,
            earlier.least_bound,
        )

    def compacted(self, model: Objective, x: Array, kept: TightRows) -> TightRows:
        return _tightest(kept, kept.excess(self._values(model, x, kept.rows)), _most(model))

    def after_pass(self, model: Objective, x: Array, earlier: TightRows | None, found: TightRows) -> TightRows | None:
        if earlier is None:
            return found
        found = replace(found, least_bound=earlier.least_bound)
        before, now = (kept.excess(self._values(model, x, kept.rows)) for kept in (earlier, found))
        if now.max() <= before.max() or Constraints(len(x), [self.block(model, found)]).is_feasible(x):
            return None
        # No row is dropped, so the passes cannot go round in a circle.
        return replace(self.merged(earlier, found.at(np.flatnonzero(now > min(before.max(), 0.0)))), count=found.count)


def _most(model: Objective) -> int:
    return _KEPT if model.wide else max(_KEPT, _KEPT_EACH * model.size)


def _tightest(kept: TightRows, excess: Array, most: int) -> TightRows:
    """The rows of least slack, without repeats. Of equal rows the one with the tighter limit stays."""
    places = np.arange(len(excess))
    if len(excess) > _CANDIDATES * most:
        places = np.argpartition(-excess, _CANDIDATES * most)[: _CANDIDATES * most]
    places = places[np.argsort(-excess[places], kind="stable")]
    candidates = kept.at(places)
    features = candidates.rows.features
    # Rows that differ have different sums, but for a chance of nearly 0.
    weights = np.sin(np.arange(1.0, features.shape[1] + 1))
    sums = features @ weights if candidates.rows.sparse else (np.asarray(features) * weights).sum(axis=1)
    _, first = np.unique(np.column_stack([sums, candidates.lower, candidates.upper]), axis=0, return_index=True)
    return candidates.at(np.sort(first)[:most])


class TightBlock(Affine):
    """The linear rows that stand for all. The matrix may go through the kept rows several times."""

    def __init__(self, matrix: Any, kept: TightRows, finds_bound: bool) -> None:
        lower = np.resize(kept.lower, matrix.shape[0])
        upper = np.resize(kept.upper, matrix.shape[0])
        super().__init__(matrix, lower - kept.least_bound, upper + kept.least_bound)
        self._figures = _figures(kept) | ({"bound": kept.least_bound} if finds_bound else {})

    def figures(self, x: Array) -> dict[str, Any]:
        return self._figures


def _figures(kept: TightRows) -> dict[str, Any]:
    return {"rows": kept.count, "kept_rows": len(kept.rows), "broken_share": kept.broken / kept.count}


class EveryPredictor(EveryRow):
    """lower ≤ a linear model's predictor ≤ upper"""

    def __init__(self, limits: Sequence[Limit]) -> None:
        self._given = limits

    def _settings(self) -> list[Any]:
        return [astuple(limit) for limit in self._given]

    def _values(self, model: Objective, x: Array, rows: Rows) -> Array:
        assert isinstance(model, LinearModel)
        return model.predictor(x, model.conformed(rows).features)

    def _limits(self, rows: Rows) -> tuple[Array, Array]:
        return self._given[0].of(rows), self._given[1].of(rows)

    def block(self, model: Objective, kept: TightRows) -> Block:
        assert isinstance(model, LinearModel)
        return TightBlock(model.design(model.conformed(kept.rows).features), kept, self.finds_bound)


class EveryResidual(EveryPredictor):
    """|target − predictor| ≤ bound. With no bound, it is the least that can hold."""

    def __init__(self, bound: Limit | None) -> None:
        self.finds_bound = bound is None
        self._bound = bound or Limit(0.0)
        super().__init__([bound] if bound else [])

    def _limits(self, rows: Rows) -> tuple[Array, Array]:
        bound = self._bound.of(rows)
        return rows.target - bound, rows.target + bound

    def block(self, model: Objective, kept: TightRows) -> Block:
        block = super().block(model, kept)
        block.symmetric_bound = self._bound.value + kept.least_bound if self._bound.column is None else None
        return block


class _OwnRows(Block):
    """The user's function on the rows that are kept."""

    def __init__(self, function: RowFunction, model: Objective, kept: TightRows) -> None:
        super().__init__(kept.lower, kept.upper)
        self._function = function
        self._model = model
        self._kept = kept

    def values(self, x: Array) -> Array:
        return self._function.values(self._model, x, self._kept.rows)

    def jacobian(self, x: Array) -> Array:
        return self._function.jacobian(self._model, x, self._kept.rows)

    def curvature(self, x: Array, multipliers: Array) -> Hessian:
        binding = np.flatnonzero(multipliers)
        summed = self._function.curvature(self._model, x, self._kept.rows[binding], multipliers[binding])
        return Hessian(np.zeros((len(x), len(x))) + summed)

    def figures(self, x: Array) -> dict[str, Any]:
        return _figures(self._kept)


class EveryValue(EveryRow):
    """lower ≤ the user's function ≤ upper"""

    def __init__(self, function: RowFunction, lower: float, upper: float) -> None:
        self.function = function
        self._ends = lower, upper

    def _settings(self) -> list[Any]:
        return list(self._ends)

    def _values(self, model: Objective, x: Array, rows: Rows) -> Array:
        return self.function.values(model, x, rows)

    def _limits(self, rows: Rows) -> tuple[Array, Array]:
        return np.full(len(rows), self._ends[0]), np.full(len(rows), self._ends[1])

    def block(self, model: Objective, kept: TightRows) -> Block:
        return _OwnRows(self.function, model, kept)
