"""What a constraint over the rows implements."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.constraints.base import Affine, Block, Constraints
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.rows import Rows

Kept = TypeVar("Kept")


class Rule(ABC, Generic[Kept]):
    """It keeps a summary of the rows, of bounded size, from which it makes the rows of a constraint.

    That constraint is exact at the point where the summary was made, and close to exact near it.
    """

    name = ""
    # Its column of `Rows.groups`, and the condition that this marks, unless it is on all the rows.
    group: int | None = None
    where: str | None = None
    # In a solve: whether a summary that was made at one point must be checked at another.
    needs_pass = True

    @property
    def identity(self) -> str:
        """Under which its summary is stored. A rule that another summary would not suit has another."""
        return json.dumps([self.name, type(self).__name__, self.where, *self._settings()])

    def _settings(self) -> list[Any]:
        """Those that its summary depends on."""
        return []

    def members(self, rows: Rows) -> Rows:
        """Those that it is on."""
        if self.group is None:
            return rows
        assert rows.groups is not None
        return replace(rows, groups=None)[np.flatnonzero(rows.groups[:, self.group] != "")]

    @abstractmethod
    def measure(self, model: Objective, x: Array, rows: Rows) -> Kept:
        """Of these members, of which there is at least one. The model has not learnt them."""

    @abstractmethod
    def merged(self, earlier: Kept, later: Kept) -> Kept: ...

    @abstractmethod
    def compacted(self, model: Objective, x: Array, kept: Kept) -> Kept:
        """In a size that does not grow with the rows."""

    @abstractmethod
    def block(self, model: Objective, kept: Kept) -> Block: ...

    def for_pass(self, model: Objective, x: Array, earlier: Kept | None) -> Self:
        """As a solve is to measure its whole table at x."""
        return copy(self)

    def after_pass(self, model: Objective, x: Array, earlier: Kept | None, found: Kept) -> Kept | None:
        """What a solve is to go on with, or None if the earlier summary was right at x."""
        return found

    def sharpened(self, model: Objective, x: Array, kept: Kept) -> Kept:
        """A closer model of the true constraint at x, from the same rows."""
        return kept

    def is_settled(self, model: Objective, x: Array, kept: Kept) -> bool:
        """Whether an optimum under this summary, which was made there, is one of the true problem."""
        return True


class Unmeasured(Affine):
    """It stands for a rule that has seen no row, and allows anything."""

    def __init__(self, rule: Rule[Any], size: int) -> None:
        super().__init__(np.zeros((1, size)), np.array([-np.inf]), np.array([np.inf]))
        self.rule = rule


def rules_in(constraints: Constraints) -> Sequence[Rule[Any]]:
    """Of constraints that have just been built."""
    found = []
    for member in constraints.members:
        if isinstance(member, Unmeasured):
            member.rule.name = member.name
            found.append(member.rule)
    return found


def with_blocks(constraints: Constraints, blocks: Callable[[str], Block | None]) -> Constraints:
    """With the block that each name has, in the place of the member of that name."""
    members = []
    for member in constraints.members:
        if (block := blocks(member.name)) is not None:
            block.name = member.name
        members.append(block or member)
    return Constraints(constraints.size, members, constraints.units)
