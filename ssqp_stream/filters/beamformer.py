"""The linearly constrained minimum-variance (LCMV) beamformer, which is a filter whose desired signal is 0."""

from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.filters.set_membership import SetMembershipFilter
from ssqp_stream.filters.signals import as_signal
from ssqp_stream.problem.constraints.builtin import LinearBound, NormBound
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.storage.pickles import Versioned


def beam_constraints(steering: Any, response: Any, max_norm: float | None) -> list[Constraint]:
    """wᴴa = response for each steering vector a, and ‖w‖ ≤ max_norm."""
    vectors = np.atleast_2d(steering)
    responses = np.atleast_1d(response)
    if vectors.ndim != 2 or vectors.dtype.kind not in "iufc" or not np.isfinite(vectors).all() or not vectors.size:
        raise InputError("steering must be finite numbers: one for each element, or a row of them for each direction.")
    if responses.shape not in ((1,), (len(vectors),)):
        raise InputError(f"response has {responses.size} values for {len(vectors)} directions. Give one for each.")
    if not responses.any():
        raise InputError("Every response is 0, so weights of 0 would be best. Make the look direction's response 1.")
    responses = np.broadcast_to(responses, len(vectors))
    constraints: list[Constraint] = [LinearBound(vectors, responses, responses, name="response")]
    return constraints if max_norm is None else [*constraints, NormBound(max_norm, name="max_norm")]


def line_array(elements: int, angles: list[float], spacing: float) -> Array:
    """The steering vectors exp(2πj·spacing·k·sin θ), with θ in degrees from broadside and spacing in wavelengths."""
    return np.asarray(np.exp(2j * np.pi * spacing * np.outer(np.sin(np.radians(angles)), np.arange(elements))))


class Beamformer(Versioned):
    """Weights w for an array of sensors that minimise the power of the output wᴴx, and keep given responses.

    Parameters
    ----------
    steering : array of shape (elements,) or (directions, elements)
        What the elements receive from each direction whose response is fixed.
    response : number or array of shape (directions,), default 1
        The gain wᴴa in each of those directions. A response of 0 is a fixed null.
    max_norm : float, optional
        A cap on ‖w‖, which protects the wanted signal when the steering vector is slightly wrong.

    Examples
    --------
    >>> import numpy as np, ssqp_stream as ssqp
    >>> rng = np.random.default_rng(0)
    >>> look, jammer = np.exp(1j * np.pi * np.outer(np.sin([0.0, 0.6]), np.arange(8)))
    >>> x = 100 * rng.standard_normal((500, 1)) * jammer + rng.standard_normal((500, 8))
    >>> beam = ssqp.Beamformer(look)
    >>> output = beam.process(x)
    >>> print(abs(np.vdot(beam.weights, look)).round(6), abs(np.vdot(beam.weights, jammer)) < 0.001)
    1.0 True
    """

    def __init__(self, steering: Any, response: Any = 1.0, max_norm: float | None = None) -> None:
        constraints = beam_constraints(steering, response, max_norm)
        self._elements = int(np.shape(steering)[-1])
        self._filter = SetMembershipFilter(1, gate=False, constraints=constraints)
        self._filter.process(np.empty((0, self._elements)), np.empty(0))

    def process(self, x: Any) -> Array:
        """The output for each snapshot, before it is learnt. `x` is (n, elements), or (elements,) for one snapshot."""
        snapshots = as_signal(np.atleast_2d(x), "x", pcm=False)
        if snapshots.shape[1] != self._elements:
            raise InputError(f"x has shape {np.shape(x)}. It needs a column for each of the {self._elements} elements.")
        return self._filter.process(snapshots, np.zeros(len(snapshots)))[0]

    @property
    def weights(self) -> Array:
        """Those that make the next output."""
        return self._filter.weights
