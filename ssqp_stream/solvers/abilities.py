"""What a stream may need of its method, and the one refusal of what no method can do together."""

from collections.abc import Sequence
from enum import Flag, auto
from itertools import combinations
from typing import NamedTuple

from ssqp_stream.errors import InputError
from ssqp_stream.text import listed


class Ability(Flag):
    """Something that only some methods can do."""

    QUADRATIC_MODEL = auto()  # of the rows so far, as curves, standard errors and found penalties need
    GROUPS = auto()  # constraints that change with each round's rows
    GROUP_LASSO = auto()  # a penalty that does not separate by variable
    OUTPUTS = auto()  # several classes or quantiles
    KEYS = auto()  # a model for each key
    DRIFT = auto()  # a memory that is "auto" or a duration
    OWN_OBJECTIVE = auto()
    SPARSE = auto()  # rows of terms, for which no Hessian is kept by default
    MANY_COLUMNS = auto()  # more than a Kalman filter takes
    WIDE = auto()  # more than a whole Hessian is kept for
    GAMMA = auto()  # a given weight for violations
    # Given constants, in the metric or as printed, and μ = 0.
    SCHEDULE_IN_METRIC = auto()
    SCHEDULE_AS_PRINTED = auto()
    MERELY_CONVEX = auto()
    # The values of `method` under which it runs.
    AUTO = auto()
    NEWTON = auto()
    SKIP = auto()
    SSQP = auto()
    # No streaming method has this.
    WHOLE_TABLE = auto()


class Need(NamedTuple):
    """An ability, the setting that calls for it, and how the user can do without it."""

    ability: Ability
    setting: str
    way_out: str


def covers(abilities: Ability, needs: Sequence[Need]) -> bool:
    return all(need.ability in abilities for need in needs)


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:] + "."


def refusal(needs: Sequence[Need], methods: Sequence[Ability]) -> InputError:
    """It names the fewest of the needs that none of these methods meets together."""
    subsets = (subset for count in range(1, len(needs) + 1) for subset in combinations(needs, count))
    first, *others = next(subset for subset in subsets if not any(covers(method, subset) for method in methods))
    if not others:
        return InputError(f"{first.setting} needs the whole table, so it cannot stream. {_sentence(first.way_out)}")
    ways_out = ", or ".join(need.way_out for need in (*others, first))
    settings = listed([need.setting for need in others])
    return InputError(f"{first.setting} cannot go with {settings}. {_sentence(ways_out)}")


def refusal_to_resume(need: Need, method: str) -> InputError:
    return InputError(
        f"{need.setting} cannot go with the method that this stream began with: {method}."
        f" {_sentence(f'{need.way_out}, or start afresh')}"
    )
