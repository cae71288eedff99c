"""Catches a derivative that does not match its function, and names the entry."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ssqp_stream.arrays import Array, Matrix
from ssqp_stream.errors import DomainError, FunctionError
from ssqp_stream.problem.custom.finite_differences import Differences

# Up to this many variables each is tried alone. More are tried together, and halved until the wrong one is found.
_ONE_BY_ONE = 64
# The most that a difference steps, as a share of a variable's size.
_STEP = 1e-5
# The relative error that a derivative may have, beyond that of the differences.
_TOLERANCE = 1e-3
# The least step, in gaps between floats.
_LEAST_SPACINGS = 1e5


def check_derivative(
    role: str, function: Callable[[Array], Array], derivative: Callable[[Array], Matrix], start: Array, box: Differences
) -> None:
    """Tried a little inside the bounds and away from the start, where a wrong term is less likely to be 0."""
    rng = np.random.default_rng(0)
    sizes = np.maximum(np.abs(start), 1.0)
    room = np.minimum(0.02 * sizes, 0.25 * (box.upper - box.lower))
    inner = np.clip(start, box.lower + room, box.upper - room)
    x = box.clip(inner + 0.5 * room * rng.uniform(-1, 1, len(start)))
    steps = np.minimum(_STEP * sizes, 0.5 * room) * rng.uniform(0.5, 1.0, len(start))
    # Between bounds that are only rounding error apart, a difference shows nothing.
    steps[steps < _LEAST_SPACINGS * np.spacing(np.abs(x))] = 0.0
    with suppress(DomainError):
        jacobian = derivative(x)
        level = np.abs(function(x))

        def fault(columns: Array) -> tuple[int, float, float] | None:
            move = np.zeros(len(x))
            move[columns] = steps[columns]
            coarse, fine = ((function(x + k * move) - function(x - k * move)) / (2 * k) for k in (1.0, 0.25))
            claimed = jacobian @ move
            # The two differences disagree by about their own error, so only a far larger gap counts.
            allowed = 30 * np.abs(coarse - fine) + 1e-11 * level + 1e-15 + _TOLERANCE * np.abs(fine) / len(columns)
            row = int(np.argmax(np.abs(claimed - fine) - allowed))
            return (row, claimed[row], fine[row]) if abs(claimed[row] - fine[row]) > allowed[row] else None

        index = np.arange(len(x))
        pending = list(index[::-1, None]) if len(x) <= _ONE_BY_ONE else [index]
        for _ in range(4 * _ONE_BY_ONE):
            if not pending:
                return
            columns = pending.pop()
            if (found := fault(columns)) and len(columns) > 1:
                pending += np.array_split(columns, 2)[::-1]
            elif found:
                row, claimed, true = found
                j = columns[0]
                entry = f"[{row}, {j}]" if jacobian.shape[0] > 1 else f"[{j}]"
                raise FunctionError(
                    f"{role} is wrong in entry {entry}: it gives {claimed / steps[j]:.6g}, and differences give"
                    f" {true / steps[j]:.6g}, at x = {np.array2string(x, precision=6, threshold=12, separator=', ')}."
                    " Correct it, or leave it out to use differences."
                )
