"""A problem's variables, by name, and the checks on what users say about them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import Array, Matrix, canonical, check_indices, dense, padded
from ssqp_stream.errors import InputError, suggest
from ssqp_stream.problem.custom.finite_differences import Differences
from ssqp_stream.problem.inference.groups import Grouping, Seen
from ssqp_stream.problem.inference.splines import Curve
from ssqp_stream.problem.labels import by_label, per_row, with_nan
from ssqp_stream.problem.level_order import LevelOrder
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sparse.names import Names
from ssqp_stream.text import normalise_name

# Of names that are not listed, this many are offered in place of a wrong one.
_LISTED = 1 << 14


def numbers(given: Any, what: str, shape: tuple[int, ...] | None = None) -> Array:
    """`given` as floats, of this shape or broadcast to it. Infinity is allowed, as an end that is not there."""
    try:
        values = np.asarray(with_nan(given), dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, not {given!r:.60}.") from None
    if np.isnan(values).any():
        place = "" if values.ndim == 0 else f" at index {np.argwhere(np.isnan(values))[0].tolist()}"
        raise InputError(f"{what} has a missing value{place}. Fill it in or leave it out.")
    if shape is None:
        return values
    if values.shape not in ((), (1,), shape):
        raise InputError(f"{what} has shape {values.shape}; it must be one number{f' or {shape}' if shape else ''}.")
    return np.array(np.broadcast_to(values.reshape(()) if values.size == 1 else values, shape))


@dataclass(frozen=True)
class Variables:
    """Resolves the names and positions by which a constraint refers to coefficients."""

    names: Sequence[str]  # of the coefficients; an intercept follows them
    start: Array
    model: LinearModel | None = None
    groups: Mapping[str, Sequence[int]] = field(default_factory=dict)  # names that stand for several coefficients
    differences: Differences | None = None  # set once the bounds are known
    curves: Sequence[Curve] = ()
    indicators: Sequence[int] = ()  # the fixed columns that stand for levels
    categories: Sequence[str] = ()  # the features whose levels have columns of their own
    entangled: Sequence[str] = ()  # the features that are also in an interaction
    groupings: Sequence[Grouping] = ()  # those by which rows are labelled
    seen: Seen = field(default_factory=dict)  # and the groups so far
    orders: Callable[[str], LevelOrder | None] | None = None  # of a category's levels, by its name
    limit_columns: Sequence[str] = ()  # those of `Rows.limits`
    samples: Any = None  # the SampleForm of a Problem that has samples
    spell_key: Callable[[Any], str] | None = None  # if each key has a model

    def spelt_keys(self, given: Any) -> list[str]:
        if self.spell_key is None:
            raise InputError("It names keys, and the model has no key. Name that column in key, or remove keys.")
        if isinstance(given, str) or not np.iterable(given):
            raise InputError(f"keys must be a list, such as [{given!r}].")
        return list(map(self.spell_key, given))

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def intercept(self) -> bool:
        return self.size > len(self.names)

    @property
    def declared(self) -> int:
        return self.names.declared if isinstance(self.names, Names) else len(self.names)

    @cached_property
    def _known(self) -> dict[str, Sequence[int]]:
        known: dict[str, Sequence[int]] = {"intercept": [self.size - 1]} if self.intercept else {}
        listed = self.names[:_LISTED] if isinstance(self.names, Names) else self.names
        return known | dict(self.groups) | {name: [index] for index, name in enumerate(listed)}

    def indices(self, key: str | int) -> list[int]:
        """The variables that a name or a position stands for."""
        if isinstance(key, int | np.integer):
            if not -len(self.names) <= key < len(self.names):
                raise InputError(f"There is no coefficient {key}; there are {len(self.names)}, counted from 0.")
            return [int(key) % len(self.names)]
        if not isinstance(key, str):
            raise InputError(f"{key!r:.60} is not a coefficient's name.")
        if isinstance(self.names, Names) and (found := self.names.find(key)) is not None:
            return np.asarray(found, dtype=np.int64).tolist()  # type: ignore[no-any-return]
        if key in self._known:
            return list(self._known[key])
        alike = [name for name in self._known if normalise_name(name) == normalise_name(str(key))]
        if len(alike) != 1:
            raise InputError(f"There is no coefficient {key!r}. {suggest(str(key), self._known)}")
        return self.indices(alike[0])

    def ranked(self, key: str | int) -> list[int | None]:
        """As `indices`, but a category's levels come in their order, with None for the reference, which is 0."""
        if order := self.level_order(key):
            return list(order.columns)
        return list(self.indices(key)) or [None]

    def level_order(self, key: str | int) -> LevelOrder | None:
        """If this names a category."""
        return self.orders(key) if self.orders and isinstance(key, str) else None

    def vector(self, given: Any, what: str, default: float) -> Array:
        """A value for each variable, from a mapping by name, one value for every coefficient, or one each."""
        values = np.full(self.size, default)
        given = by_label(given)
        if isinstance(given, Mapping):
            for key, value in given.items():
                indices = self.indices(key)
                if not indices and default:
                    raise InputError(
                        f"{key!r} is its column's reference level, which is 0. Put another first in [model] levels."
                    )
                values[indices] = numbers(value, f"{what}[{key!r}]", (len(indices),))
        elif given is not None:
            shape = numbers(given, what).shape
            # One number in a list, as SciPy's bounds hold it, is still one number for every coefficient.
            if shape == (self.declared + self.intercept,) and (shape != (1,) or self.size == 1):
                values[self.declared_columns] = numbers(given, what)
            else:
                count = len(self.names) if shape in ((), (1,)) else self.declared
                values[:count] = numbers(given, what, (count,))
        return values

    @property
    def declared_columns(self) -> Array:
        """The variables that a user's own vector or function refers to."""
        return np.append(np.arange(self.declared), np.arange(len(self.names), self.size))

    def linear_model(self) -> LinearModel:
        if self.model is None:
            raise InputError("It bounds a linear model's predictions, and this problem has no such model.")
        return self.model

    def rows(self, features: Any, target: Any = 0.0) -> Rows:
        check_indices(features, "X")
        labelled = hasattr(features, "columns") or isinstance(by_label(features), Mapping)
        if labelled or not (sp.issparse(features) or isinstance(self.names, Names)):
            matrix = padded(self._dense(features, list(self.names[: self.declared])), len(self.names))
        else:
            matrix = self._sparse(features)
        matrix = canonical(matrix) if self.model and self.model.sparse else np.ascontiguousarray(dense(matrix))
        rows = Rows.of(matrix, numbers(np.ravel(per_row(target, features)), "y", (matrix.shape[0],)))
        if len(rows.finite_rows()) < len(rows):
            raise InputError("X or y has a missing or infinite value. Leave that row out.")
        return rows

    def _sparse(self, features: Any) -> Matrix:
        """Rows that were read before later columns appeared are 0 in those."""
        matrix = canonical(
            features.reshape(-1, features.shape[-1]) if sp.issparse(features) else np.atleast_2d(numbers(features, "X"))
        )
        if not (self.declared <= matrix.shape[1] <= len(self.names) and matrix.shape[0]):
            raise InputError(f"X has shape {matrix.shape}; it needs one or more rows of {len(self.names)} features.")
        return padded(matrix, len(self.names))

    @staticmethod
    def _dense(features: Any, names: list[str]) -> Array:
        labels = by_label(features)
        if isinstance(labels, Mapping) and labels.keys() >= set(names):
            features = [labels[name] for name in names]
        columns = [str(name) for name in getattr(features, "columns", ())]
        named = names != [f"x{j}" for j in range(len(names))]
        if named and set(columns) & set(names) and (absent := [n for n in names if n not in columns]):
            raise InputError(f"X has no column {absent[0]!r}. It needs the model's columns.")
        matrix = np.atleast_2d(numbers(features, "X"))
        if columns != list(names) and set(names) <= set(columns):
            matrix = matrix[:, [columns.index(name) for name in names]]
        if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
            raise InputError(f"X has shape {matrix.shape}; it needs one or more rows of {len(names)} features.")
        return matrix
