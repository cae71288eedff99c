"""Jobs whose constraints requests can change."""

from abc import abstractmethod
from typing import Any

from ssqp_stream.errors import InputError, suggest
from ssqp_stream.jobs.constraint_edits import ConstraintEdits, Table
from ssqp_stream.runtime.task import Task


class EditableTask(Task):
    """Checks each request, and keeps the record of changes that a checkpoint holds."""

    _edits: ConstraintEdits

    @abstractmethod
    def _names(self) -> list[str]:
        """Of the constraints in force."""

    @abstractmethod
    def _edit(self, tables: list[Table], without: str) -> None:
        """Put these constraints in the place of that one, or raise an error if nothing would be feasible."""

    def add_constraint(self, table: Any) -> None:
        if not isinstance(table, dict) or not isinstance(table.get("name"), str) or not table["name"]:
            raise InputError('Send a constraint as in a job, with a name: {"name": "n", "kind": "norm", "bound": 1}.')
        if table["name"] in self._names():
            raise InputError(f"There is already a constraint {table['name']!r}. Replace it with PUT.")
        self.replace_constraint(table["name"], table)

    def replace_constraint(self, name: str, table: Any) -> None:
        if not isinstance(table, dict) or not name or table.get("name", name) != name:
            raise InputError('Send a constraint as in a job, such as {"kind": "norm", "bound": 1}, with no other name.')
        if table.get("kind") == "python" or isinstance(table.get("rows"), str):
            raise InputError("A request cannot name code or a file. Send rows as a list of objects.")
        table = table | {"name": name}
        self._edit([table], name)
        self._edits = self._edits.without(name).with_added(table)

    def remove_constraint(self, name: str) -> None:
        if name not in self._names():
            raise KeyError(f"There is no constraint {name!r}. {suggest(name, self._names())}")
        self._edit([], name)
        self._edits = self._edits.without(name)
