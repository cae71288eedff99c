"""Why a solve ended without an optimum, and what the user can do about it."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import DomainError
from ssqp_stream.problem.program import Program

MESSAGES = {
    "rates": "No model was found whose groups' rates are within the bound. A small group's rate moves in large steps,"
    " so raise the bound or merge groups.",
    "passes": "The tolerance was not reached in {passes:.0f} passes. Raise max_passes, or the tolerance.",
    "stalled": "No step makes progress. Check that the problem is smooth and convex, or raise the tolerance.",
    "rounding": "Rounding error prevents a proof that this point is optimal. Centre or rescale variables that are"
    " nearly dependent, give the derivatives, or raise the tolerance.",
    "kink": "The objective or a constraint is not smooth here, so no optimum can be certified. Use l1 for absolute"
    " values, or write a maximum as a new variable with a constraint for each piece.",
    "undecided": "No feasible point was found, and no proof that there is none. Loosen a constraint a little.",
    "drifting": "The iterates have grown large and the objective still falls. It may have no minimum: add bounds, a"
    " constraint or a penalty.",
    "stopped": "The solve was stopped before it reached the tolerance.",
    "runaway": "The objective falls without end. Add bounds, a constraint or a penalty.",
    "separable": "The classes are separable, or a group's counts are all 0, so the coefficients grow without end."
    " Add l2, l1 or a norm constraint.",
}


def has_kink(program: Program, x: Array, value: Callable[[Array], float]) -> bool:
    """Across a kink a second difference falls in proportion to its step, and elsewhere as the step's square."""
    if program.constraints.units is None:
        return False
    constraints = program.constraints
    sizes = program.sizes(x)
    room = np.minimum(x - constraints.box_lower, constraints.box_upper - x)
    direction = (
        np.random.default_rng(0).uniform(0.5, 1, len(x)) * (-1.0) ** np.arange(len(x)) * sizes * (room > 0.01 * sizes)
    )

    def values(u: Array) -> Array:
        return np.append(value(u), constraints.values(u))

    with suppress(DomainError):
        here = values(x)
        bends = np.abs([values(x + t * direction) + values(x - t * direction) - 2 * here for t in (1e-2, 1e-3, 1e-4)])
        slow = (bends[1:] > 0.04 * bends[:-1]) & (bends[1:] < 0.3 * bends[:-1]) & (bends[1:] > 1e-10 * np.abs(here))
        return bool(slow.any())
    return False
