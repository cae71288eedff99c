"""A result or a published iterate: one JSON object, in the user's units."""

import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ssqp_stream.arrays import Array

# The version of this object's layout, wherever it is stored: iterate logs and saved models.
FORMAT = 1
EXIT_CODES = {"infeasible": 3, "limit": 4, "unbounded": 4}


class Result(dict[str, Any]):
    """A result or an iterate: a dict, ready for `json.dumps`, whose keys can also be read as attributes.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> result = ssqp.ConstrainedRegressor().fit([[0], [1], [2]], [1, 3, 5]).result_
    >>> result.status, result["method"], result.x.round(3)
    ('optimal', 'newton', array([2.]))
    """

    def __getattr__(self, key: str) -> Any:
        try:
            return self[key]
        except KeyError:
            raise AttributeError(f"This result has no {key!r}; it has {', '.join(self)}.") from None

    @property
    def x(self) -> "Array":
        """The coefficients, in order, as an array."""
        import numpy as np

        # A wide model lists only those that are not 0.
        coefficients = self["coefficients"]
        return coefficients.vector() if hasattr(coefficients, "vector") else np.array(list(coefficients.values()))


def finite(value: float) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None
