"""Constraints on the shape of one feature's effect."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError, suggest
from ssqp_stream.problem.constraints.base import Affine, Block
from ssqp_stream.problem.constraints.definition import Constraint, limits
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.variables import Variables
from ssqp_stream.text import normalise_name

# For each shape, the derivative that it bounds, and the sign that this must have.
_SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


@dataclass(frozen=True, eq=False)
class Shape(Constraint):
    """Gives one feature's effect on the linear predictor a shape, which holds at every value, seen or not.

    Parameters
    ----------
    feature : str or int
        A feature that has a spline, a plain column, or a category whose levels are declared or are numbers.
    shape : str or list of str
        "increasing" or "decreasing", "convex" or "concave", or one of each. All allow a flat stretch.
    keys : list, optional
        With a model for each key, the keys for which it holds. By default it holds for all.
    output : optional
        With several classes or quantiles, the one for which it holds. By default it holds for each.
    name : str, optional
        How results and messages refer to it. By default, its kind and its place in the list.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[k] for k in range(9)], [0, 3, 5, 6, 6, 6, 5, 3, 0]
    >>> model = ssqp.ConstrainedRegressor([ssqp.Shape("x0", "increasing")], splines={"x0": 6}).fit(X, y)
    >>> bool(model.predict([[99]]) >= model.predict([[4]]) - 1e-6)
    True
    """

    feature: str | int
    shape: str | Sequence[str]

    def _signs(self) -> dict[int, int]:
        """By derivative."""
        listed = isinstance(self.shape, list | tuple)
        signs: dict[int, int] = {}
        for word in map(str, self.shape if listed and self.shape else [self.shape]):
            if word not in _SHAPES:
                raise InputError(f"There is no shape {word!r}. {suggest(word, _SHAPES)}")
            if signs.setdefault(_SHAPES[word][0], _SHAPES[word][1]) != _SHAPES[word][1]:
                raise InputError(f"shape has both {word!r} and its opposite. Remove one.")
        return signs

    def _bends_one_way(self, variables: Variables) -> list[int]:
        return variables.indices(self.feature) if 2 in self._signs() else []

    def _shapes(self) -> dict[str, bool]:
        words = self.shape if isinstance(self.shape, list | tuple) else [self.shape]
        return {str(self.feature): "convex" in words or "concave" in words}

    def _slopes(self, variables: Variables) -> tuple[list[int | None], Array, Array]:
        """Some variables, with None for a 0, and the maps from them to slopes and to changes of slope, in order."""
        places = variables.ranked(self.feature)
        for curve in variables.curves:
            if set(places) & set(curve.columns.tolist()):
                return list(curve.columns.tolist()), np.tri(len(curve.knots)), np.eye(len(curve.knots))[1:]
        if order := variables.level_order(self.feature):
            positions = order.positions
        elif len(places) == 1 and places[0] is not None and places[0] not in variables.indicators:
            return places, np.ones((1, 1)), np.empty((0, 1))
        else:
            raise InputError(f"{self.feature!r} is neither a number nor a category. Use an ordered constraint.")
        slopes = np.diff(np.eye(len(places)), axis=0) / np.diff(positions)[:, None]
        return places, slopes, np.diff(slopes, axis=0)

    def _build(self, variables: Variables) -> Block:
        signs = self._signs()
        places, slopes, bends = self._slopes(variables)
        if normalise_name(str(self.feature)) in map(normalise_name, variables.entangled):
            raise InputError(f"{self.feature!r} is also in an interaction, which could undo its shape. Remove that.")
        if len(signs) == 2:
            # The slope then moves one way, so only its last or its first value can have the wrong sign.
            slopes = slopes[:1] if signs[1] == signs[2] else slopes[-1:]
        differences = np.vstack([sign * (slopes, bends)[order - 1] for order, sign in signs.items()])
        differences = differences if len(differences) else np.zeros((1, len(places)))
        used = [k for k, j in enumerate(places) if j is not None]
        picks = sp.csr_array((np.ones(len(used)), (used, [places[k] for k in used])), (len(places), variables.size))
        matrix = sp.csr_array(differences) @ picks
        block = Affine(matrix if variables.size > WIDE else matrix.toarray(), *limits(0.0, None, len(differences)))
        if levels := variables.level_order(self.feature):
            block.warning = levels.warning
        return block
