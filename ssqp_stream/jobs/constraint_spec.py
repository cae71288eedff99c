"""A job's [[constraint]] tables, as constraints."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from pathlib import Path
from typing import Any

from ssqp_stream.errors import InputError, suggest
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.selection.roles import Roles
from ssqp_stream.io.base import Chunk, chunks
from ssqp_stream.io.records import inline
from ssqp_stream.io.registry import open_source
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.io.uri import scheme
from ssqp_stream.jobs.factories import load_factory
from ssqp_stream.problem.constraints.build import as_constraints
from ssqp_stream.problem.constraints.builtin import KINDS
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sparse.names import Names

# The fields of constraints that are no keys of a job.
_FROM_ROWS_OR_PYTHON = ("y", "weights", "loss", "jac")


@dataclass(frozen=True)
class ConstraintReader:
    """Builds constraints from a job's tables, reading their rows as the model reads the source's."""

    schema: FeatureSchema
    names: Sequence[str]
    folder: Path
    source: SourceSpec | None = None  # whose encoding and decimal mark a file of rows shares

    def read(self, table: Mapping[str, Any], place: int) -> list[Constraint]:
        try:
            return self._read(dict(table))
        except InputError as error:
            raise InputError(f"[[constraint]] {table.get('name', place)!r}: {error}") from error.__cause__

    def _read(self, table: dict[str, Any]) -> list[Constraint]:
        kind = table.pop("kind", None)
        if not isinstance(kind, str) or kind not in KINDS:
            fault = "It needs a kind." if kind is None else f"There is no kind {kind!r}."
            raise InputError(f"{fault} {suggest(str(kind or ''), KINDS)}")
        parameters = {
            f.name: f.default is MISSING or f.name in ("X", "bound") for f in fields(KINDS[kind]) if f.name != "rows"
        }
        keys = {
            "rows" if key == "X" else key: needed
            for key, needed in parameters.items()
            if key not in _FROM_ROWS_OR_PYTHON
        }
        if "rows" in keys:
            keys["rows"] = False
        if kind == "python":
            keys = {"name": False, "keys": False, "factory": True}
        for key in table.keys() - keys:
            raise InputError(f"A {kind} constraint has no key {key!r}. {suggest(key, keys)}")
        for key in (key for key, needed in keys.items() if needed and key not in table):
            raise InputError(f"A {kind} constraint needs the key {key!r}.")
        if kind == "python":
            made = self._from_factory(table["factory"], table.get("name"))
            return [replace(constraint, keys=table["keys"]) for constraint in made] if "keys" in table else made
        if "rows" in table:
            rows = self._rows(table.pop("rows"), "y" in parameters, "weights" in parameters)
            table["X"] = rows.features
            if "y" in parameters:
                table["y"] = rows.target
                if "weights" in parameters:
                    table["weights"] = rows.weights
        return [KINDS[kind](**table)]

    def _rows(self, uri: Any, with_target: bool, weighted: bool) -> Rows:
        # A constraint holds for every key, at every time. A bound on the linear predictor leaves out any offset.
        roles = (
            replace(self.schema.roles, weight=self.schema.roles.weight if weighted else None)
            if with_target
            else Roles()
        )
        schema = replace(
            self.schema,
            target=self.schema.target if with_target else None,
            key=None,
            time=None,
            roles=roles,
            groupings=(),
            limit_columns=(),
        )
        blocks = []
        if isinstance(uri, str) and uri and scheme(uri) != "stdio":
            shared = self.source.model_dump(include={"encoding", "decimal"}) if self.source else {}
            spec = SourceSpec(uri=uri, **shared).with_verbatim(schema.verbatim)
            found: Iterable[Chunk] = chunks(open_source(spec, self.folder), schema.columns)
        else:
            found = [inline(uri, schema.columns)]
        for chunk in found:
            converted = schema.convert(chunk)
            # Skipping a row would drop a guarantee without a word.
            for row, reason in sorted(converted.rejects.items()):
                raise InputError(f"{chunk.place(row)}: {reason}. Correct that row or remove it.")
            blocks.append(converted.rows)
        if not blocks:
            raise InputError(f"{uri} holds no rows.")
        return Rows.join(blocks)

    def _declared_names(self) -> list[str]:
        return list(self.names[: self.names.declared] if isinstance(self.names, Names) else self.names)

    def _from_factory(self, reference: Any, name: str | None) -> list[Constraint]:
        made = load_factory(reference, self.folder)
        if callable(made):
            # A factory that takes an argument is told the coefficients' names, in the order of x.
            try:
                made = made(self._declared_names()) if inspect.signature(made).parameters else made()
            except Exception as error:
                raise InputError(f"The factory {reference} raised {error!r}. It must return a constraint.") from error
        constraints = as_constraints(made)
        if not constraints:
            raise InputError(f"The factory {reference} returned {made!r}. It must return a constraint.")
        if name is None:
            return constraints
        several = len(constraints) > 1
        return [replace(c, name=f"{name}-{i}" if several else name) for i, c in enumerate(constraints, 1)]
