"""A term's column, which is its own or the one that it hashes to. These follow a model's fixed columns."""

import json
import secrets
from abc import abstractmethod
from array import array
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.features.cells.arrow_types import as_indices, as_numpy, composed
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.cells.spellings import folded
from ssqp_stream.features.cells.string_table import StringIndex, StringList
from ssqp_stream.features.cells.strings import TEXT, Strings, is_ascii, kernel_strings, last_bytes, listed_strings
from ssqp_stream.features.terms import Entries, Interaction, Levels, TermFeature, Words
from ssqp_stream.features.transforms import Category, Feature
from ssqp_stream.kernels.text import murmur3
from ssqp_stream.problem.sparse.names import Names
from ssqp_stream.text import normalise_name

MOST_NAMES = 1 << 22


def folded_names(names: pa.Array) -> pa.Array:
    """Names that differ only in case or in a final full stop are the same, but a map's keys are taken as they are."""
    folded = pc.ascii_lower(names) if is_ascii(names) else pc.utf8_lower(composed(names))
    last = last_bytes(names)
    if (last == ord(".")).any():
        folded = pc.replace_substring_regex(folded, r"\.$", "")
    return pc.if_else(pa.array(last == ord("]")), names, folded) if (last == ord("]")).any() else folded


def folded_list(names: list[str]) -> list[str]:
    """As `folded_names`, and faster for a few."""
    if not "".join(names).isascii():
        return list(folded_names(pa.array(names, TEXT)).to_pylist())
    return [name if name.endswith("]") else name.lower().removesuffix(".") for name in names]


class TermColumns(Names):
    """The names of a model whose features have terms. `sources` are those features, and the open categories."""

    def __init__(self, features: Sequence[Feature], terms: Sequence[TermFeature], cells: Cells) -> None:
        self._cells = cells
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
        return next(((k, spelt) for k in order if (spelt := self.sources[k].spelt(name, self._cells))), None)

    def _source(self, name: str) -> int | None:
        return next(
            (k for k, source in enumerate(self.sources) if normalise_name(source.column) == normalise_name(name)), None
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
        return self._columns_meant(*term, learn)

    def _columns_meant(self, source: int, term: str, learn: bool) -> list[int] | None:
        return self._columns_of(source, term, learn)

    def _columns_of(self, source: int, term: str, learn: bool) -> list[int] | None:
        """A reference level has none."""
        if category := self._categories.get(self.sources[source].column):
            label = term.removeprefix(f"{category.column}=")
            place = category.places(pa.array([label]), replace(self._cells, missing=()))[0]
            if place >= 0:
                return self._listed(source)[place : place + 1]
        place = self._place(term, source, learn)
        return None if place < 0 else [place]

    def _place(self, term: str, source: int, learn: bool) -> int:
        """As `places`, for a term that a constraint names."""
        return int(self.places(pa.array([term], TEXT), source, learn)[0])

    def mention(self, name: str, learn: bool) -> None:
        """A constraint names this, so it is always shown, and with `learn` it has a column before any row has it."""
        if (
            (self._source(name) is None or isinstance(self.sources[self._source(name) or 0], Interaction))
            and (found := self.find(name, learn)) is not None
            and len(found) == 1
        ):
            self.mentioned[name] = int(found[0])

    def learnt_levels(self, column: str) -> dict[str, int]:
        """The column of each level of this category that is not among the fixed ones."""
        if Levels(column) not in self.sources:
            return {}
        columns = self._members(self.sources.index(Levels(column)))
        labels = (name.removeprefix(f"{column}=") for name in self.at(columns))
        return dict(zip(labels, columns.tolist(), strict=True))


class HashedColumns(TermColumns):
    """2^bits columns, named #0, #1, …, that all terms share."""

    def __init__(self, features: Sequence[Feature], terms: Sequence[TermFeature], cells: Cells, bits: int) -> None:
        super().__init__(features, terms, cells)
        self._count = 1 << bits
        self._examples: list[tuple[Array, pa.Array]] = []

    def __len__(self) -> int:
        return len(self.fixed) + self._count

    def at(self, columns: Array) -> list[str]:
        fixed = len(self.fixed)
        return [self.fixed[j] if j < fixed else f"#{j - fixed}" for j in columns.tolist()]

    def places(self, names: pa.Array, source: int, learn: bool, folded: bool = False) -> Array:
        return self._hashed(kernel_strings(names if folded else folded_names(names)))

    def places_of_few(self, keys: list[str]) -> list[int]:
        """As `places` of folded names, and faster for the terms of one row."""
        return list(self._hashed(listed_strings(keys)).tolist())

    def _hashed(self, keys: Strings) -> Array:
        hashes = np.empty(len(keys.offsets) - 1, np.int64)
        murmur3(*keys, hashes)
        hashes &= self._count - 1
        hashes += len(self.fixed)
        return hashes

    def keep_examples(self, names: pa.Array) -> None:
        self._examples.append((self.places(names := names.unique(), 0, False), names))

    def labels(self, columns: Array) -> list[str]:
        """A term of the first rows that hashes there, if there is one."""
        labels = dict(zip(columns.tolist(), self.at(columns), strict=True))
        for places, names in self._examples:
            found = np.flatnonzero(np.isin(places, columns))[::-1]
            labels.update(zip(places[found].tolist(), names.take(found).to_pylist(), strict=True))
        return [labels[column] for column in columns.tolist()]

    def portable(self) -> Self:
        bare = copy(self)
        bare._examples = []
        return bare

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

    def learnt_levels(self, column: str) -> dict[str, int]:
        if Levels(column) in self.sources:
            raise InputError(f"The levels of {column!r} are hashed, so they have no order. List them in levels.")
        return {}


class _Encoded(NamedTuple):
    """A vocabulary's first terms, as they are stored and as they travel."""

    names: str  # a list in JSON
    owners: Array


_NO_TERMS = _Encoded("[]", np.empty(0, np.int32))
# What a vocabulary makes from those when it first needs it.
_DECODED = ("_names", "_owners", "_places")


def _string_list(strings: pa.Array) -> StringList:
    listed = StringList()
    listed.extend(kernel_strings(strings))
    return listed


class Vocabulary(TermColumns):
    """A column for each term, in the order in which they were learnt. A column never changes its meaning."""

    def __init__(self, features: Sequence[Feature], terms: Sequence[TermFeature], cells: Cells) -> None:
        super().__init__(features, terms, cells)
        self._folds = cells.usual_spelling.folds
        self._encoded = _NO_TERMS
        self._declared = 0
        # The columns of terms that a constraint has named and no row has had.
        self._unseen: set[int] = set()

    @cached_property
    def _names(self) -> StringList:
        return _string_list(pa.array(json.loads(self._encoded.names), TEXT))

    @cached_property
    def _owners(self) -> "array[int]":
        return array("i", self._encoded.owners.astype(np.int32).tobytes())

    def _encode(self) -> _Encoded:
        """Terms are only added, so just the new ones need encoding."""
        earlier = self._encoded
        known = len(earlier.owners)
        if "_names" in vars(self) and len(fresh := self._names.as_arrow()[known:]):
            listed = json.dumps(fresh.to_pylist())
            names = f"{earlier.names[:-1]}, {listed[1:]}" if known else listed
            owners = np.array(self._owners[known : known + len(fresh)], np.int32)
            self._encoded = _Encoded(names, np.append(earlier.owners, owners))
        return self._encoded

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
        learnt = iter(self._names.as_arrow().take(as_indices(columns[columns >= fixed] - fixed)).to_pylist())
        return [self.fixed[j] if j < fixed else next(learnt) for j in columns.tolist()]

    def _keys(self, names: pa.Array) -> pa.Array:
        return folded_names(names) if self._folds else names

    @cached_property
    def _places(self) -> StringIndex:
        return StringIndex(_string_list(self._keys(self._names.as_arrow())) if self._folds else self._names)

    def _found(self, keys: Strings) -> Array:
        places = self._places.places(keys)
        return np.where(places < 0, -1, places + len(self.fixed))

    def places(self, names: pa.Array, source: int, learn: bool, folded: bool = False) -> Array:
        found = self._looked_up(names, np.broadcast_to(source, len(names)), learn)
        if self._unseen and learn:
            self._unseen.difference_update(np.intersect1d(list(self._unseen), found).tolist())
        elif self._unseen:
            self._match_unseen(names, found)
        return found

    def _match_unseen(self, names: pa.Array, found: Array) -> None:
        """A term that the model lacks takes the column of one that a constraint spells in another case."""
        columns = np.array(sorted(self._unseen))
        unseen = dict(zip(folded_names(pa.array(self.at(columns), TEXT)).to_pylist(), columns.tolist(), strict=True))
        unknown = np.flatnonzero(found < 0)
        found[unknown] = [unseen.get(name, -1) for name in folded_names(names.take(unknown)).to_pylist()]

    def _place(self, term: str, source: int, learn: bool) -> int:
        before = len(self)
        place = int(self._looked_up(pa.array([term], TEXT), np.array([source]), learn)[0])
        if place >= before and not self._folds:
            self._unseen.add(place)
        return place

    def _columns_meant(self, source: int, term: str, learn: bool) -> list[int] | None:
        """A constraint may spell a level in another case than the rows do, if they have just one such level."""
        found = self._columns_of(source, term, learn=False)
        if found is not None and self._unseen.isdisjoint(found):
            return found
        return self._columns_of(source, self._only_term_like(source, term) or term, learn)

    def _only_term_like(self, source: int, term: str) -> str | None:
        if self._folds or isinstance(self.sources[source], Words | Entries):
            return None
        known = self.at(np.setdiff1d(self._members(source), list(self._unseen)))
        if category := self._categories.get(self.sources[source].column):
            known += [f"{category.column}={level}" for level in category.all_levels]
        alike = [name for name in known if folded(name) == folded(term)]
        return alike[0] if len(alike) == 1 else None

    @property
    def unseen(self) -> list[str]:
        """The terms that only constraints have named."""
        return self.at(np.array(sorted(self._unseen), np.int64))

    def mark_unseen(self, names: Sequence[str]) -> None:
        self._unseen = set(self._found(listed_strings(names)).tolist()) - {-1}

    def _looked_up(self, names: pa.Array, owners: Array, learn: bool) -> Array:
        keys = self._keys(names)
        found = self._found(kernel_strings(keys))
        if learn and len(fresh := np.flatnonzero(found < 0)):
            encoded = keys.take(as_indices(fresh)).dictionary_encode()
            codes = as_numpy(encoded.indices)
            # Each key takes its first spelling. In sorted order, the columns do not depend on who read the rows.
            order = as_numpy(pc.sort_indices(encoded.dictionary).cast(pa.int64()))
            chosen = fresh[np.unique(codes, return_index=True)[1][order]]
            found[fresh] = len(self) + np.argsort(order)[codes]
            new_keys, new_names = (kernel_strings(each.take(as_indices(chosen))) for each in (keys, names))
            self._add(new_keys, new_names, owners[chosen].tolist())
        return found

    def _add(self, keys: Strings, names: Strings, owners: list[int]) -> None:
        if len(self._names) + len(owners) > MOST_NAMES:
            raise InputError(f"The features have over {MOST_NAMES:,} different terms. Set hash, such as to 22.")
        places = self._places
        # A column exists before it can be found, since requests read this from another thread.
        self._owners.extend(owners)
        if self._folds:
            self._names.extend(names)
        places.extend(keys)

    def places_of_few(self, names: list[str], source: int, learn: bool) -> list[int]:
        """As `places`, and faster for the terms of one row."""
        if self._unseen or (learn and self._folds):
            return list(self.places(pa.array(names, TEXT), source, learn).tolist())
        found: list[int] = self._found(listed_strings(folded_list(names) if self._folds else names)).tolist()
        if not learn or -1 not in found:
            return found
        fresh = sorted({name for name, place in zip(names, found, strict=True) if place < 0})
        columns = dict(zip(fresh, count(len(self))))
        added = listed_strings(fresh)
        self._add(added, added, [source] * len(fresh))
        return [columns.get(name, place) for name, place in zip(names, found, strict=True)]

    def _members(self, source: int) -> Array:
        return np.asarray(len(self.fixed) + np.flatnonzero(np.array(self._owners[:]) == source))

    def entries(self, columns: Array) -> tuple[list[str], Array]:
        """The names and sources of these learnt columns, for another vocabulary to `adopt`."""
        return self.at(columns), np.array([self._owners[j - len(self.fixed)] for j in columns.tolist()], np.int64)

    def source_of(self, name: str) -> int:
        """Of a term that a saved model lists, as far as the levels of categories go."""
        categories = (k for k, source in enumerate(self.sources) if isinstance(source, Levels))
        return next((k for k in categories if name.startswith(f"{self.sources[k].column}=")), -1)

    def adopt(self, names: list[str], owners: Array) -> Array:
        found = self._looked_up(pa.array(names, TEXT), owners, learn=True)
        if self._unseen:
            self._unseen.difference_update(found.tolist())
        return found

    def truncate(self, width: int) -> None:
        """Forget the terms after the first `width` columns, which no model has been given."""
        kept = width - len(self.fixed)
        if kept >= len(self._names):
            return
        self._names = _string_list(self._names.as_arrow()[:kept])
        del self._owners[kept:]
        self._encoded = _NO_TERMS
        vars(self).pop("_places", None)
        self._unseen = {column for column in self._unseen if column < width}
        self.mentioned = {name: column for name, column in self.mentioned.items() if column < width}
        self.lineage = secrets.token_hex(8)

    def saved(self, gap: int = 0) -> dict[str, Any]:
        """For a vocabulary that has `gap` more fixed columns."""
        return {
            **self._encode()._asdict(),
            "declared": self._declared,
            "unseen": sorted(column + gap for column in self._unseen),
        }

    def restored(self, saved: dict[str, Any] | None) -> Self:
        """A vocabulary of the same features, with these terms or with none."""
        twin = copy(self)
        twin._encoded = _Encoded(saved["names"], saved["owners"]) if saved else _NO_TERMS
        twin._declared = saved["declared"] if saved else 0
        twin.mentioned = dict(self.mentioned)
        twin._unseen = set(saved.get("unseen", ())) if saved else set()
        twin.lineage = secrets.token_hex(8)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        self._encode()
        return {key: value for key, value in vars(self).items() if key not in _DECODED}
