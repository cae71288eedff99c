"""The waiting events and the recent ids as shards of a snapshot. A snapshot writes only the pages that have changed.

Page p holds the events whose numbers have the quotient p by the page's size. Most that leave are only struck off a
bitmap in the snapshot, and a page is written again once half have left.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.features.serving.records import Scored
from ssqp_stream.problem.inference.groups import Grouping
from ssqp_stream.problem.rows import Rows
from ssqp_stream.runtime.serving.holders import Held, Holders
from ssqp_stream.runtime.serving.waiting import Waiting
from ssqp_stream.solvers.keys.shards import SHARDS
from ssqp_stream.storage.codec import decode, encode

# The size of a page and the numbers of its shards are part of the format. Keys have the lower numbers.
_PAGE = 1 << 13
_BULKY_PAGES = 4
# The kinds of page.
_EVENTS, _LABELLED, _EXPIRED, _KINDS = range(4)


def _shard(kind: int, page: int) -> int:
    return SHARDS + _KINDS * page + kind


def _kind(shard: int) -> int:
    return (shard - SHARDS) % _KINDS


def is_page(shard: int) -> bool:
    return shard >= SHARDS


class Pages:
    """It knows what the last snapshot has of each page."""

    def __init__(self, waiting: Waiting, holders: Holders, stored: Mapping[str, Any] | None) -> None:
        self._waiting = waiting
        self._holders = holders
        self._stored = stored
        # By shard: how many entries it was written with.
        self._written: dict[int, int] = dict(stored["written"]) if stored else {}
        self._scored = waiting.scored
        self._count = 0  # of the waiting events
        self._recent_ids = {_LABELLED: waiting.join.labelled, _EXPIRED: waiting.join.expired}
        self._restored_ids: dict[int, bytes] = {}
        # The shards that the driver has yet to collect. None stands for one that is no longer needed.
        self.changed: dict[int, bytes | None] = {}

    @property
    def are_bulky(self) -> bool:
        """Whether the next snapshot has much to copy, and will have more the longer it is put off."""
        return len(self._waiting.store) - self._count > _BULKY_PAGES * _PAGE

    def _pages(self) -> dict[int, Array]:
        numbers = np.sort(self._waiting.store.numbers())
        starts = np.flatnonzero(np.diff(numbers // _PAGE, prepend=-1))
        return dict(zip((numbers[starts] // _PAGE).tolist(), np.split(numbers, starts)[1:], strict=True))

    def _write(self, shard: int, count: int, data: bytes) -> None:
        self._written[shard] = count
        self.changed[shard] = data

    def freeze(self) -> dict[str, Any]:
        """Encode what has changed, and return what the snapshot itself must hold."""
        bitmaps = {}
        for page, numbers in self._pages().items():
            shard = _shard(_EVENTS, page)
            bitmaps[shard] = np.packbits(np.bincount(numbers % _PAGE, minlength=_PAGE) > 0)
            if numbers[-1] >= self._scored or not 0 < self._written.get(shard, 0) < 2 * len(numbers):
                events = self._waiting.store.take(numbers)
                rows = self._holders.rows(Held(events.ticket, events.worker))
                self._write(shard, len(numbers), encode([events.stored(), rows]))
        self._scored = self._waiting.scored
        self._count = len(self._waiting.store)
        ids = {
            _shard(kind, number): page
            for kind, recent in self._recent_ids.items()
            for number, page in enumerate(recent.pages, recent.first_page)
        }
        for shard, entries in ids.items():
            if shard not in self._written or len(entries) != self._written[shard]:
                self._write(shard, len(entries), json.dumps(entries).encode())
        for shard in self._written.keys() - bitmaps.keys() - ids.keys():
            del self._written[shard]
            self.changed[shard] = None
        return {
            "written": dict(self._written),
            "shards": np.array([*bitmaps], np.int64),
            "bitmaps": np.array([*bitmaps.values()], np.uint8),
            "first_ids": {kind: recent.first_page for kind, recent in self._recent_ids.items()},
        }

    def restore(self, shard: int, data: bytes, revise: Callable[[Rows], Rows] | None) -> None:
        """Rows that had to be revised are written again."""
        assert self._stored is not None
        if _kind(shard) != _EVENTS:
            self._restored_ids[shard] = data
            return
        stored, rows = decode(data)
        events = Scored.restored(stored)
        bitmap = self._stored["bitmaps"][np.searchsorted(self._stored["shards"], shard)]
        present = np.flatnonzero(np.unpackbits(bitmap)[events.number % _PAGE])
        events = events[present]
        self._waiting.adopt(events)
        self._holders.take_back(Held(events.ticket, events.worker), revise(rows[present]) if revise else rows[present])
        if revise:
            self._written[shard] = 0

    def finish_restoring(self) -> None:
        assert self._stored is not None
        for kind, recent in self._recent_ids.items():
            shards = sorted(shard for shard in self._restored_ids if _kind(shard) == kind)
            recent.restore(self._stored["first_ids"][kind], [json.loads(self._restored_ids.pop(k)) for k in shards])


def row_revision(stored: Mapping[str, Any], groupings: Sequence[Grouping]) -> Callable[[Rows], Rows] | None:
    """What makes a snapshot's rows fit a job whose features or groupings have changed since, if they have."""
    earlier = list(stored["groupings"])
    if not stored["changes"] and earlier == [grouping.key for grouping in groupings]:
        return None

    def revised(rows: Rows) -> Rows:
        for change in stored["changes"]:
            rows = change.rows(rows)
        # A row is in no group of a grouping that is newer than it.
        known = dict(zip(earlier, () if rows.groups is None else rows.groups.T, strict=True))
        groups = [known.get(grouping.key, np.full(len(rows), "")) for grouping in groupings]
        return replace(rows, groups=np.column_stack(groups) if groups else None)

    return revised
