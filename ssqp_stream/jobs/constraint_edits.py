"""The changes that requests have made to a job's constraints, and how they meet a job file that has changed too.

Whichever came later stands. So a removal hides a constraint of the file only for as long as that is written as it was.
"""

import hashlib
import json
import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ssqp_stream.problem.constraints.definition import Constraint

Table = dict[str, Any]


def digest(value: Any) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, Mapping):
            return sorted([str(key), plain(value)] for key, value in item.items())
        if hasattr(item, "tolist"):
            return plain(item.tolist())
        if isinstance(item, list | tuple):
            return [plain(element) for element in item]
        return float(item) if type(item) is int else item

    return hashlib.sha256(json.dumps(plain(value), default=repr).encode()).hexdigest()[:16]


def definitions(tables: Sequence[Table], built: Sequence[Sequence[Constraint]], named: Sequence[Any]) -> dict[str, str]:
    """What tells each constraint from any other, wherever it is in the file. `named` are those `built`, in order."""
    found = []
    seen = Counter[str]()
    for table, constraints in zip(tables, built, strict=True):
        for _ in constraints:
            fingerprint = digest(table)
            seen[fingerprint] += 1
            found.append(f"{fingerprint}/{seen[fingerprint]}")
    return {constraint.name: definition for constraint, definition in zip(named, found, strict=False)}


@dataclass(frozen=True)
class ConstraintEdits:
    """`written` has the definition of each of the file's constraints, by name."""

    written: Mapping[str, str]
    added: Sequence[Table] = ()
    hidden: Mapping[str, str] = field(default_factory=dict)  # those of `written` that were removed or replaced

    @classmethod
    def resumed(cls, saved: Mapping[str, Any], written: Mapping[str, str], named: set[str]) -> "ConstraintEdits":
        """`named` are the names that the file gives, as opposed to those that come from a constraint's place."""
        added = list(saved["added"])
        if "written" not in saved:
            # The first checkpoints knew constraints by name alone.
            names = {*saved["removed"], *(table["name"] for table in added)}
            return cls(written, added, {name: definition for name, definition in written.items() if name in names})
        gone = {saved["written"][name] for name in saved["removed"]}
        before = set(saved["written"].values())
        hidden = {name: definition for name, definition in written.items() if definition in gone}
        kept: list[Table] = []
        for table in added:
            name = table["name"]
            if name in named and written[name] not in before:
                logging.getLogger("ssqp").warning("The job's constraint %r replaces the one that a request made.", name)
                continue
            taken = {*written.keys() - hidden, *(other["name"] for other in (*added, *kept) if other is not table)}
            while name in taken:
                name += "-requested"
            kept.append(table | {"name": name})
        return cls(written, kept, hidden)

    def with_added(self, table: Table) -> "ConstraintEdits":
        return replace(self, added=[*self.added, table])

    def without(self, name: str) -> "ConstraintEdits":
        hidden = {**self.hidden, name: self.written[name]} if name in self.written else self.hidden
        return replace(self, added=[table for table in self.added if table["name"] != name], hidden=hidden)

    def saved(self) -> dict[str, Any]:
        return {"added": list(self.added), "removed": list(self.hidden), "written": dict(self.written)}
