"""A term's column, which is its own or the one that it hashes to. These follow a model's fixed columns."""

import json
import secrets
from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.features.parsing import Cells, as_numpy, composed
from ssqp_stream.features.strings import TEXT, is_ascii, kernel_strings, last_bytes
from ssqp_stream.features.terms import Interaction, Levels, TermFeature
from ssqp_stream.features.transforms import Category, Feature, level_order
from ssqp_stream.kernels.text import murmur3
from ssqp_stream.problem.sparse.names import Names
from ssqp_stream.text import normalise_name

MOST_NAMES = 1 << 22


def keys(names: pa.Array) -> pa.Array:
    """Names that differ only in case or in a final full stop are the same, but a map's keys are taken as they are."""
    folded = pc.ascii_lower(names) if is_ascii(names) else pc.utf8_lower(composed(names))
    last = last_bytes(names)
    if (last == ord(".")).any():
        folded = pc.replace_substring_regex(folded, r"\.$", "")
    return pc.if_else(pa.array(last == ord("]")), names, folded) if (last == ord("]")).any() else folded


class TermColumns(Names):
    """The names of a model whose features have terms. `sources` are those features, and the open categories."""

    def __init__(self, features: Sequence[Feature], terms: Sequence[TermFeature]) -> None:
        self.fixed = [name for feature in features for name in feature.names]
        self._categories = {f.column: f for f in features if isinstance(f, Category) and f.open}
        self.sources = [*terms, *map(Levels, self._categories)]
        self._has_terms = bool(terms)
        self.mentioned: dict[str, int] = {}

    @abstractmethod
    def places(self, names: pa.Array, source: int, learn: bool, folded: bool = False) -> Array:
        """The column of each of a source's terms. An unknown one gets a new column if `learn`, and otherwise −1."""

    @abstractmethod
    def _members(self, source: int) -> Array:
        """The columns of a source's terms."""

    @cached_property
    def _fixed_places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.fixed)}

    def _term(self, name: str) -> tuple[int, str] | None:
        """The source of the term that this name means, and its proper spelling. An interaction's is the longer."""
        order = sorted(range(len(self.sources)), key=lambda k: -len(self.sources[k].columns))
        return next(((k, spelt) for k in order if (spelt := self.sources[k].spelt(name))), None)

    def _source(self, name: str) -> int | None:
        return next(
            (k for k, own in enumerate(self.sources) if normalise_name(own.column) == normalise_name(name)), None
        )

    def _listed(self, source: int) -> list[int]:
        category = self._categories.get(self.sources[source].column)
        return [self._fixed_places[name] for name in category.names] if category else []

    def find(self, name: str, learn: bool = False) -> Sequence[int] | Array | None:
        if name in self._fixed_places:
            return [self._fixed_places[name]]
        if (source := self._source(name)) is not None:
            return np.append(self._listed(source), self._members(source)).astype(np.int64)
        if (term := self._term(name)) is None:
            return None
        if category := self._categories.get(self.sources[term[0]].column):
            place = category.places(pa.array([term[1].removeprefix(f"{category.column}=")]), Cells())[0]
            if place >= 0:
                return self._listed(term[0])[place : place + 1]
        place = int(self.places(pa.array([term[1]], TEXT), term[0], learn)[0])
        return None if place < 0 else [place]

    def mention(self, name: str, learn: bool) -> None:
        """A constraint names this, so it is always shown, and with `learn` it has a column before any row has it."""
        if (
            (self._source(name) is None or isinstance(self.sources[self._source(name) or 0], Interaction))
            and (found := self.find(name, learn)) is not None
            and len(found) == 1
        ):
            self.mentioned[name] = int(found[0])

    def ordered(self, name: str) -> list[int | None] | None:
        if (source := self._source(name)) is None or not isinstance(own := self.sources[source], Levels):
            return None
        columns, category = np.asarray(self.find(name)), self._categories.get(own.column)
        labels: dict[str, int | None] = {
            text.removeprefix(f"{own.column}="): int(j) for text, j in zip(self.at(columns), columns, strict=True)
        }
        labels |= {category.reference: None} if category and category.reference else {}
        given = [*filter(None, [category.reference]), *category.levels] if category and category.ordered else []
        return [labels[label] for label in (*given, *sorted(labels.keys() - set(given), key=level_order))]


class HashedColumns(TermColumns):
    """2^bits columns, named #0, #1, …, that all terms share."""

    def __init__(self, features: Sequence[Feature], terms: Sequence[TermFeature], bits: int) -> None:
        super().__init__(features, terms)
        self._count = 1 << bits
        self._examples: list[tuple[Array, pa.Array]] = []

    def __len__(self) -> int:
        return len(self.fixed) + self._count

    def at(self, columns: Array) -> list[str]:
        fixed = len(self.fixed)
        return [self.fixed[j] if j < fixed else f"#{j - fixed}" for j in columns.tolist()]

    def places(self, names: pa.Array, source: int, learn: bool, folded: bool = False) -> Array:
        hashes = np.empty(len(names), np.int64)
        murmur3(*kernel_strings(names if folded else keys(names)), hashes)
        return np.asarray(len(self.fixed) + (hashes & self._count - 1))

    def keep_examples(self, names: pa.Array) -> None:
        self._examples.append((self.places(names := names.unique(), 0, False), names))

    def labels(self, columns: Array) -> list[str]:
        """A term of the first rows that hashes there, if there is one."""
        labels = dict(zip(columns.tolist(), self.at(columns), strict=True))
        for places, names in self._examples:
            found = np.flatnonzero(np.isin(places, columns))[::-1]
            labels.update(zip(places[found].tolist(), names.take(found).to_pylist(), strict=True))
        return list(labels.values())

    def portable(self) -> Self:
        own = copy(self)
        own._examples = []
        return own

    def _members(self, source: int) -> Array:
        if len(self.sources) > 1:
            raise InputError(
                f"{self.sources[source].column!r} shares its hashed columns with other features."
                " Name single terms, list its levels, or leave out hash."
            )
        return np.arange(len(self.fixed), len(self))

    def find(self, name: str, learn: bool = False) -> Sequence[int] | Array | None:
        if name[:1] == "#" and name[1:].isdecimal() and int(name[1:]) < self._count and name not in self._fixed_places:
            return [len(self.fixed) + int(name[1:])]
        return super().find(name, learn)

    def ordered(self, name: str) -> list[int | None] | None:
        if self._source(name) is not None:
            raise InputError(f"The levels of {name!r} are hashed, so they have no order. List them in levels.")
        return None


class Vocabulary(TermColumns):
    """A column for each term, in the order in which they were learnt. A column never changes its meaning."""

    def __init__(self, features: Sequence[Feature], terms: Sequence[TermFeature]) -> None:
        super().__init__(features, terms)
        self._names: list[str] = []
        self._owners: list[int] = []
        self._declared = 0

    def __len__(self) -> int:
        return len(self.fixed) + len(self._names)

    @property
    def declared(self) -> int:
        return len(self.fixed) + self._declared

    def declare(self) -> None:
        self._declared = len(self._names)

    @property
    def listed_whole(self) -> bool:
        return super().listed_whole or not (self._has_terms or self._names)

    def at(self, columns: Array) -> list[str]:
        fixed = len(self.fixed)
        return [self.fixed[j] if j < fixed else self._names[j - fixed] for j in columns.tolist()]

    @cached_property
    def _places(self) -> dict[str, int]:
        return dict(zip(keys(pa.array(self._names, TEXT)).to_pylist(), range(len(self.fixed), len(self)), strict=True))

    def places(self, names: pa.Array, source: int, learn: bool, folded: bool = False) -> Array:
        encoded = names.dictionary_encode()
        distinct = encoded.dictionary
        return np.asarray(self._looked_up(distinct, np.full(len(distinct), source), learn)[as_numpy(encoded.indices)])

    def _looked_up(self, names: pa.Array, owners: Array, learn: bool) -> Array:
        known, own = self._places, keys(names).to_pylist()
        found = np.array([known.get(key, -1) for key in own], np.int64)
        if learn and len(fresh := np.flatnonzero(found < 0)):
            if len(self._names) + len(fresh) > MOST_NAMES:
                raise InputError(f"The features have over {MOST_NAMES:,} different terms. Set hash, such as to 22.")
            # In sorted order, so that the columns do not depend on who read the rows.
            spellings = dict(zip(fresh.tolist(), names.take(fresh).to_pylist(), strict=True))
            for k in sorted(spellings, key=own.__getitem__):
                if own[k] not in known:
                    # The column exists before it can be found, since requests read this from another thread.
                    self._owners.append(int(owners[k]))
                    self._names.append(spellings[k])
                    known[own[k]] = len(self) - 1
                found[k] = known[own[k]]
        return found

    def _members(self, source: int) -> Array:
        return np.asarray(len(self.fixed) + np.flatnonzero(np.array(self._owners) == source))

    def entries(self, columns: Array) -> tuple[list[str], Array]:
        """The names and sources of these learnt columns, for another vocabulary to `adopt`."""
        return self.at(columns), np.array([self._owners[j - len(self.fixed)] for j in columns.tolist()], np.int64)

    def adopt(self, names: list[str], owners: Array) -> Array:
        return self._looked_up(pa.array(names, TEXT), owners, learn=True)

    def saved(self) -> dict[str, Any]:
        return {
            "names": json.dumps(self._names),
            "owners": np.array(self._owners, np.int32),
            "declared": self._declared,
        }

    def restored(self, saved: dict[str, Any] | None) -> Self:
        """A vocabulary of the same features, with these terms or with none."""
        own = copy(self)
        own._names, own._owners = (json.loads(saved["names"]), saved["owners"].tolist()) if saved else ([], [])
        own._declared, own.mentioned = saved["declared"] if saved else 0, dict(self.mentioned)
        own.lineage = secrets.token_hex(8)
        return own

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_places"}
