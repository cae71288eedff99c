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
    """Whether the objective or a constraint is not smooth at x, by second differences along one direction d.

    |f(x + td) − 2f(x) + f(x − td)| falls in proportion to t across a kink, and as t² elsewhere. So a tenth of the step
    leaves about 0.1 of it at a kink, and 0.01 where f is smooth.
    """
    if program.constraints.units is None:
        return False
    constraints = program.constraints
    sizes = program.sizes(x)
    room = np.minimum(x - constraints.box_lower, constraints.box_upper - x)
    lengths = np.random.default_rng(0).uniform(0.5, 1, len(x))
    signs = (-1.0) ** np.arange(len(x))
    # A variable that is close to a bound stays where it is.
    movable = room > 0.01 * sizes
    direction = lengths * signs * sizes * movable

    def values(u: Array) -> Array:
        return np.append(value(u), constraints.values(u))

    with suppress(DomainError):
        here = values(x)
        bends = np.abs([values(x + t * direction) + values(x - t * direction) - 2 * here for t in (1e-2, 1e-3, 1e-4)])
        coarse = bends[:-1]
        fine = bends[1:]
        falls_linearly = (fine > 0.04 * coarse) & (fine < 0.3 * coarse)
        above_rounding = fine > 1e-10 * np.abs(here)
        return bool((falls_linearly & above_rounding).any())
    return False
