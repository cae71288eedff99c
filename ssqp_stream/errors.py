"""The errors that users see. Each message names the place and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class SsqpError(Exception):
    """A failure that needs no traceback to be understood. It is the base of this package's other errors.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> try:
    ...     ssqp.run({"modle": {}})
    ... except ssqp.SsqpError as error:
    ...     print(error)
    A job has no table [modle]. Did you mean 'model'?
    """

    exit_code = 1


class StepFailedError(SsqpError):
    """A step's QP could not be set up, or no back end gave an answer that passed the check."""


class SolverLostError(SsqpError):
    """The process that held the solver has died."""


class WorkerStateLostError(SolverLostError):
    """A worker lacks what the solver left with it, so a new solver must go on from the last snapshot."""


class StorageError(SsqpError):
    """A disk or an object store failed. The job is valid, so trying again may work."""


class InputError(SsqpError, ValueError):
    """A job, an argument or the data is wrong. It is also a ValueError.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> ssqp.ConstrainedRegressor(loss="hubber").fit([[0], [1]], [0, 1])
    Traceback (most recent call last):
    ssqp_stream.errors.InputError: There is no loss 'hubber'. Did you mean 'huber'?
    """

    exit_code = 2


class MissingColumnError(InputError):
    """A table lacks a column that the job names."""


class FunctionError(InputError):
    """A user's function raised, or returned something unusable."""


class DomainError(FunctionError):
    """A user's function has no value at this point. At a trial point, that only shortens the step."""


class InfeasibleError(SsqpError, ValueError):
    """The constraints cannot all hold. It is also a ValueError.

    Attributes
    ----------
    result : Result
        The names in `conflict`, and the point of least violation.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> limits = [ssqp.CoefficientBounds(lower=2, name="floor"), ssqp.NormBound(1, name="cap")]
    >>> try:
    ...     ssqp.ConstrainedRegressor(limits).fit([[0], [1]], [0, 1])
    ... except ssqp.InfeasibleError as error:
    ...     print(error.result.conflict)
    ['floor', 'cap']
    """

    exit_code = 3

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest right name, or else the choices."""
    folded = {choice.casefold(): choice for choice in choices}
    if close := get_close_matches(name.casefold(), folded, n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    shown = [repr(choice) for choice in list(folded.values())[:12]]
    return f"Choose from {', '.join(shown)}{', …' if len(folded) > len(shown) else ''}."
