"""Constraints that hold only for some keys."""

from collections.abc import Iterable, Sequence

import numpy as np

from ssqp_stream.problem.constraints.base import Affine, Block, Box, Constraints


class Scoped(Affine):
    """For every other key, it stands in the place of its `member` and allows anything."""

    def __init__(self, member: Block | Box, keys: Iterable[str], size: int) -> None:
        super().__init__(np.zeros((1, size)), np.array([-np.inf]), np.array([np.inf]))
        self.member = member
        self.keys = list(dict.fromkeys(keys))


def by_keys(constraints: Constraints) -> list[tuple[Sequence[str], Constraints]]:
    """The keys that constraints name, in groups that have the same ones, and all of each group's constraints."""
    applying: dict[str, list[Scoped]] = {}
    for scoped in (member for member in constraints.members if isinstance(member, Scoped)):
        for key in scoped.keys:
            applying.setdefault(key, []).append(scoped)
    groups: dict[tuple[Scoped, ...], list[str]] = {}
    for key, own in applying.items():
        groups.setdefault(tuple(own), []).append(key)
    return [(keys, _applied(constraints, own)) for own, keys in groups.items()]


def _applied(constraints: Constraints, own: Sequence[Scoped]) -> Constraints:
    members = [each.member if isinstance(each, Scoped) and each in own else each for each in constraints.members]
    return Constraints(constraints.size, members, constraints.units)
