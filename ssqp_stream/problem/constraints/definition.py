"""What the kinds of constraint have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.problem.constraints.base import Block, Box
from ssqp_stream.problem.inference.groups import Grouping, Groups
from ssqp_stream.problem.labels import by_label
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.over_rows.every_row import Limit
from ssqp_stream.problem.over_rows.rule import Rule, Unmeasured
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.variables import Variables, numbers
from ssqp_stream.storage.pickles import Versioned

# As the bound on residuals, the smallest that can hold.
LEAST = "least"
_NOT_READ = "The rows are not being read with the columns that it names. Put it in the job, and start that again."


@dataclass(frozen=True, eq=False)
class Constraint(Versioned, ABC):
    """A constraint as the user writes it. `_build` gives its rows once the variables are known."""

    _: KW_ONLY
    name: str | None = None
    keys: Sequence[Any] | None = None
    output: Any = None

    @abstractmethod
    def _build(self, variables: Variables) -> Block | Box: ...

    def _grouping(self) -> Grouping | None:
        """How it divides the source's own rows, if it is a constraint on those."""
        return None

    def _on_groups(self, model: LinearModel, groups: Groups) -> Block:
        """Its rows, given the groups so far."""
        raise NotImplementedError

    def _seen(self, variables: Variables) -> Block:
        model = variables.linear_model()
        grouping = self._grouping()
        if grouping is None or grouping not in variables.groupings:
            raise InputError(_NOT_READ)
        return self._on_groups(model, variables.seen.get(grouping.key, {}))

    def _over_rows(self, rule: Rule[Any], variables: Variables) -> Block:
        """What stands for it until the rule has measured some rows."""
        if grouping := self._grouping():
            if grouping not in variables.groupings:
                raise InputError(_NOT_READ)
            rule.group = list(variables.groupings).index(grouping)
            rule.where = grouping.where
        if self.keys is not None:
            raise InputError("A constraint over the source's rows cannot name keys. List its rows, or remove keys.")
        return Unmeasured(rule, variables.size)

    @property
    def _reads_rows(self) -> bool:
        """Whether it is on the rows that are learnt."""
        return self._grouping() is not None

    def _limit_columns(self) -> list[str]:
        """Those of the source that it takes its limits from."""
        return []

    def _bends_one_way(self, variables: Variables) -> list[int]:
        """The coefficients of a curve that it makes convex or concave."""
        return []

    def _shapes(self) -> dict[str, bool]:
        """The features whose effects it shapes, each with whether it makes that convex or concave."""
        return {}

    @classmethod
    def _is_on_all_coefficients(cls, given: Mapping[str, Any]) -> bool:
        """Whether, with these fields, it acts on coefficients that it does not name."""
        return False

    def _mentions(self) -> list[str]:
        """The names of coefficients in it."""
        given = [by_label(vars(self).get(key)) for key in ("lower", "upper", "coefficients")]
        keys = [value for value in given if isinstance(value, Mapping)]
        listed = [vars(self).get("features"), getattr(given[-1], "columns", None)]
        return [key for group in (*keys, *filter(np.iterable, listed)) for key in group if isinstance(key, str)]


@dataclass(frozen=True, eq=False)
class RowConstraint(Constraint):
    """A constraint on chosen rows. An estimator fills in `X` and `y` from its own table if `rows` selects them.

    With neither, it is over all the rows that are learnt, or those of them that satisfy `where`.
    """

    _: KW_ONLY
    rows: Any = None
    where: str | None = None

    @property
    def _is_over_rows(self) -> bool:
        lists_rows = vars(self)["X"] is not None or self.rows is not None
        if lists_rows and self.where is not None:
            raise InputError("With where it needs a bound, and no other rows.")
        return not lists_rows

    @property
    def _reads_rows(self) -> bool:
        return vars(self)["X"] is None and self.rows is None

    def _grouping(self) -> Grouping | None:
        return None if self.where is None else Grouping(None, self.where, "marks")

    def _limit_columns(self) -> list[str]:
        ends = (vars(self).get(key) for key in ("lower", "upper", "bound"))
        return [end for end in ends if isinstance(end, str) and end != LEAST and vars(self)["X"] is None]

    def _limit(self, key: str, otherwise: float, variables: Variables) -> Limit:
        given = vars(self)[key]
        if not isinstance(given, str):
            return Limit(otherwise if given is None else float(numbers(given, key, ())))
        if given not in variables.limit_columns:
            raise InputError(_NOT_READ)
        return Limit(otherwise, list(variables.limit_columns).index(given))

    def _rows(self, variables: Variables) -> Rows:
        given = {key: vars(self)[key] for key in ("X", "y", "bound") if key in vars(self)}
        if self.rows is not None:
            raise InputError("rows selects from the table that an estimator is given. Here, give X instead.")
        for key in (key for key, value in given.items() if value is None):
            raise InputError(f"It needs {key}{'' if key == 'bound' else ', or rows'}.")
        return variables.rows(given["X"], given.get("y", 0.0))


def limits(lower: Any, upper: Any, count: int) -> tuple[Array, Array]:
    if lower is None and upper is None:
        raise InputError("It has neither lower nor upper. Give one or both.")
    low = numbers(-np.inf if lower is None else lower, "lower", (count,))
    high = numbers(np.inf if upper is None else upper, "upper", (count,))
    if (low == np.inf).any() or (high == -np.inf).any():
        raise InputError("No value is above +inf or below -inf. Leave that end out.")
    return low, high


def non_negative(given: Any, count: int = 1) -> Array:
    bound = numbers(given, "bound", (count,))
    if (bound < 0).any():
        raise InputError(f"bound is {bound.min():g}; it cannot be negative.")
    return bound
