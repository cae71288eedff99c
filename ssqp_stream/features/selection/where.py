"""A condition on rows, written as SQL's WHERE. It is parsed by SQLGlot and evaluated here, so it can run no code.

A typed column of text is compared as text. A text table's column has no type until it is compared, since a number in
one block of the file may be text in the next.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError, MissingColumnError
from ssqp_stream.features.cells.arrow_types import as_array, as_strings, composed, is_number, is_text
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.cells.spellings import TEXT_LABELS, Missing
from ssqp_stream.features.cells.times import seconds
from ssqp_stream.io.columns import UNTYPED, find_columns
from ssqp_stream.io.nested import with_fields
from ssqp_stream.text import normalise_name

_COMPARISONS = {
    "eq": pc.equal, "neq": pc.not_equal, "lt": pc.less, "lte": pc.less_equal, "gt": pc.greater, "gte": pc.greater_equal,
}  # fmt: skip
_ARITHMETIC: dict[str, Callable[..., Array]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "mod": np.fmod, "neg": np.negative,
    "abs": np.abs,
}  # fmt: skip
_CONNECTIVES = {"and": pc.and_kleene, "or": pc.or_kleene, "not": pc.invert}
_CASES = {"lower": pc.utf8_lower, "upper": pc.utf8_upper}
_OTHERS = ("column", "identifier", "literal", "boolean", "null", "paren", "in", "between", "is", "like", "ilike")
_ALLOWED = {*_COMPARISONS, *_ARITHMETIC, *_CONNECTIVES, *_CASES, *_OTHERS}
_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[T ])")
_DEEPEST = 200
_HINT = """Write it as SQL's WHERE, with text in single quotes: op <> 'd' AND "unit price" > 0."""


def _name(column: Any) -> str:
    return ".".join(part.name for part in column.parts)


def _columns(node: Any) -> list[str]:
    return list(dict.fromkeys(_name(part) for part in node.walk() if part.key == "column"))


def _is_chain(node: Any) -> bool:
    """As in 0 < a < 9, which would compare the truth of 0 < a with 9."""
    operands = {operand.key for operand in _operands(node)} if node.key in _COMPARISONS else set()
    return bool(operands & _COMPARISONS.keys()) and "boolean" not in operands and len(operands) > 1


def _is_supported(node: Any) -> bool:
    if node.key == "in":
        return bool(node.expressions)
    if node.key == "is":
        return node.expression.key in ("null", "boolean")
    if node.key in ("like", "ilike"):
        return not _columns(node.expression)
    return node.key in _ALLOWED and not node.args.get("symmetric")


@dataclass(frozen=True)
class Where:
    """`place` is what the user calls this key."""

    text: str
    place: str = "where"

    @cached_property
    def _tree(self) -> Any:
        import sqlglot

        try:
            tree = sqlglot.parse_one(self.text, into=sqlglot.exp.Condition)
        except (sqlglot.errors.SqlglotError, RecursionError):
            raise InputError(f"{self.place} = {self.text!r:.200} cannot be read. {_HINT}") from None
        for node in tree.walk():
            if _is_chain(node):
                raise InputError(
                    f"{self.place} cannot chain comparisons, as in {node.sql()!r:.80}. Join them with AND."
                )
            if not _is_supported(node) or node.depth > _DEEPEST:
                raise InputError(f"{self.place} cannot use {node.sql()!r:.80}. {_HINT}")
        return tree

    @cached_property
    def columns(self) -> list[str]:
        return _columns(self._tree)

    def holds(self, table: pa.Table, cells: Cells) -> Array:
        """For each row. As in SQL, a comparison with a missing value holds neither way."""
        return self._holds(self._tree, table, cells)

    def _holds(self, node: Any, table: pa.Table, cells: Cells) -> Array:
        names = _columns(node)
        table = with_fields(table, names)
        try:
            found = dict(zip(names, find_columns(names, table.column_names), strict=True))
        except MissingColumnError as error:
            raise MissingColumnError(f"{self.place}: {error} Text needs single quotes.") from None
        columns = {name: as_array(table[column]) for name, column in found.items()}
        typed = {
            name
            for name, column in found.items()
            if is_text(columns[name].type)
            and cells.spelling(name) is TEXT_LABELS
            and table.schema.field(column).metadata != UNTYPED
        }
        with np.errstate(all="ignore"):
            truth = _Evaluator(columns, typed, cells, len(table)).truth(node)
        return np.asarray(truth.fill_null(False).to_numpy(zero_copy_only=False))

    def rules_out(self, values: Mapping[str, str | None], missing: Missing) -> bool:
        """Whether no row with these values of a partition can satisfy it, whatever its other columns hold."""
        schema = pa.schema(pa.field(name, pa.string(), metadata=UNTYPED) for name in values)
        table = pa.Table.from_pylist([values], schema)
        known = set(map(normalise_name, values))

        def fails(node: Any) -> bool:
            node = node.unnest()
            if node.key in ("and", "or"):
                return (any if node.key == "and" else all)(map(fails, _operands(node)))
            is_known = known.issuperset(map(normalise_name, _columns(node)))
            return is_known and not self._holds(node, table, Cells(missing, usual_spelling=TEXT_LABELS))[0]

        return bool(values) and fails(self._tree)

    def matches_nothing(self) -> InputError:
        return InputError(f"No row satisfies {self.place} = {self.text!r}. Check it against the data.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Where, (self.text, self.place)


@dataclass(frozen=True)
class _Evaluator:
    """Evaluates a tree on some columns. Truth has three values, the third being null."""

    columns: Mapping[str, pa.Array]
    typed: set[str]  # the columns whose type is text
    cells: Cells
    count: int

    def truth(self, node: Any) -> pa.Array:
        node = node.unnest()
        if node.key in _CONNECTIVES:
            return _CONNECTIVES[node.key](*map(self.truth, _operands(node)))
        if node.key in _COMPARISONS:
            return self._compared(node.key, node.this, node.expression)
        if node.key == "in":
            found = reduce(pc.or_kleene, (self._compared("eq", node.this, option) for option in node.expressions))
        elif node.key == "between":
            ends = (
                self._compared("gte", node.this, node.args["low"]),
                self._compared("lte", node.this, node.args["high"]),
            )
            found = pc.and_kleene(*ends)
        elif node.key in ("like", "ilike"):
            found = self._like(node)
        elif node.key == "is" and node.expression.key == "null" and self._is_typed_text(node.this):
            found = self._text(node.this).is_null()
        elif node.key == "is" and node.expression.key == "null":
            found = pc.and_(self._numbers(node.this).is_null(), self._is_blank(node.this))
        elif node.key == "is":
            found = pc.equal(self.truth(node.this), self.truth(node.expression)).fill_null(False)
        else:
            found = pc.not_equal(self._numbers(node), 0.0)
        return pc.invert(found) if node.args.get("negate") else found

    def _like(self, node: Any) -> pa.Array:
        pattern = replace(self, count=1)._text(node.expression)[0].as_py()
        if pattern is None:
            return pa.nulls(self.count, pa.bool_())
        # To Arrow a backslash is an escape, and in standard SQL it is not.
        return pc.match_like(self._text(node.this), pattern.replace("\\", "\\\\"), ignore_case=node.key == "ilike")

    def _is_typed_text(self, node: Any) -> bool:
        node = node.unnest()
        if node.key in _CASES:
            return self._is_typed_text(node.this)
        return bool(_name(node) in self.typed if node.key == "column" else node.is_string)

    def _value(self, node: Any) -> pa.Array:
        node = node.unnest()
        if node.key == "column":
            return self.columns[_name(node)]
        if node.key == "literal":
            return pa.repeat(node.this if node.is_string else _number(node.this), self.count)
        if node.key in ("boolean", "null"):
            return pa.repeat(pa.scalar(node.args.get("this"), pa.bool_()), self.count)
        if node.key in _CASES:
            return _CASES[node.key](self._text(node.this))
        if node.key in _ARITHMETIC:
            operands = (self._numbers(operand).to_numpy(zero_copy_only=False) for operand in _operands(node))
            values = _ARITHMETIC[node.key](*operands)
            # A division by 0 has no value.
            return pa.array(np.where(np.isinf(values), np.nan, values) if node.key == "div" else values)
        return self.truth(node)

    def _cells(self, node: Any) -> Cells:
        """The job's spellings of "no value" apply to its columns, not to what the condition itself says."""
        return self.cells if node.unnest().key == "column" else Cells()

    def _numbers(self, node: Any) -> pa.Array:
        value = self._value(node)
        # Arrow's own cast of a decimal may miss the nearest float, which is what a literal is.
        return _nullable(
            self._cells(node).numbers(value.cast(pa.string()) if pa.types.is_decimal(value.type) else value)
        )

    def _text(self, node: Any) -> pa.Array:
        value = self._value(node)
        if pa.types.is_nested(value.type):
            return pa.nulls(self.count, pa.string())
        text = as_strings(value)
        if node.unnest().key != "column":
            return composed(text)
        if self._is_typed_text(node):
            listed = pc.is_in(text, pa.array(map(str, self.cells.missing), pa.string()))
            return composed(pc.if_else(listed, None, text))
        return composed(pc.utf8_trim_whitespace(text))

    def _is_blank(self, node: Any) -> pa.Array:
        value = self._value(node)
        if pa.types.is_nested(value.type):
            return value.is_null()
        if is_text(value.type) and not self.cells.usual_spelling.folds:
            return self._is_gap(node.unnest(), value)
        return pa.array(self._cells(node).blank(value))

    def _compared(self, kind: str, left: Any, right: Any) -> pa.Array:
        """As times if either side is one, as text if both are typed so, as numbers where both are, and else as text."""
        compare = _COMPARISONS[kind]
        sides = (left.unnest(), right.unnest())
        values = [self._value(side) for side in sides]
        quoted = [side.this for side in sides if side.key == "literal" and side.is_string]
        are_texts = all(map(self._is_typed_text, sides))
        has_time = any(pa.types.is_timestamp(value.type) or pa.types.is_date(value.type) for value in values)
        if has_time or any(map(_DATE.match, quoted)):
            times = (_nullable(seconds(value, self._cells(side))) for side, value in zip(sides, values, strict=True))
            found = compare(*times)
            return pc.coalesce(found, compare(*map(self._text, sides))) if are_texts else found
        if are_texts:
            return compare(*map(self._text, sides))
        if quoted and np.isnan(Cells().numbers(pa.array(quoted))).any():
            found = pa.nulls(self.count, pa.bool_())
        else:
            numbers = [self._numbers(side) for side in sides]
            found = self._long_integers(kind, compare(*numbers), sides, numbers)
            if not quoted and any(is_number(value.type) for value in values):
                return found
        texts = [self._text(side) for side in sides]
        gaps = reduce(pc.or_, (self._is_gap(side, text) for side, text in zip(sides, texts, strict=True)))
        return pc.coalesce(found, pc.if_else(gaps, None, compare(*texts)))

    def _is_gap(self, node: Any, text: pa.Array) -> pa.Array:
        if node.key != "column":
            return text.is_null()
        return self.cells.spelling(_name(node)).labels(text, self.cells.missing).is_null()

    def _long_integers(self, kind: str, found: pa.Array, sides: tuple[Any, Any], numbers: list[pa.Array]) -> pa.Array:
        """Identifiers past 2⁵³ that are equal as floats are told apart by their digits."""
        tied = pc.and_(pc.equal(*numbers), pc.greater_equal(pc.abs(numbers[0]), 2.0**53)).fill_null(False)
        if not tied.true_count or any(pa.types.is_floating(self._value(side).type) for side in sides):
            return found
        return pc.if_else(tied, _COMPARISONS[kind](*map(self._text, sides)), found)


def _operands(node: Any) -> list[Any]:
    return [operand for operand in (node.this, node.args.get("expression")) if operand is not None]


def _number(text: str) -> int | float:
    return int(text) if text.isdecimal() and len(text) < 20 and int(text) < 2**63 else float(text)


def _nullable(values: Array) -> pa.Array:
    return pa.array(values, mask=np.isnan(values))
