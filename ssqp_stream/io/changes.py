"""The iterates of a wide or a keyed model as JSON: the whole now and then, and in between only what has changed.

A whole record has `coefficients`, or with keys `models`. Any other has `changes` to that field, where a 0 removes a
name, and `since`, the version that they apply to. Either may be cut into parts, of which all but the last have `more`.
"""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

from ssqp_stream.result import Result

# The whole model is sent again once the changes add up to this many times its size.
_WHOLE_AFTER = 4
# It is also sent again after this many records.
_MOST_RECORDS = 1000
# A consumer waits this long for each coefficient that it was sent, so that encoding takes a small share of the time.
_SECONDS_EACH = 1e-5


def is_large(iterate: Mapping[str, Any]) -> bool:
    return "largest" in iterate or "keys" in iterate


def _field(iterate: Mapping[str, Any]) -> str:
    """The one that may be large."""
    return "models" if "keys" in iterate else "coefficients"


def _values_each(iterate: Mapping[str, Any]) -> int:
    return len(iterate["coefficients"]) + 8 if "keys" in iterate else 1


def summarised(iterate: Result) -> Result:
    """Without a wide model's coefficients, or the keys' models."""
    if not is_large(iterate):
        return iterate
    return Result({key: value for key, value in iterate.items() if key != _field(iterate)})


def whole(iterate: Result) -> Result:
    values = iterate[_field(iterate)]
    return iterate if isinstance(values, dict) else Result(iterate | {_field(iterate): values.listed()})


class ChangeEncoder:
    """Remembers what one consumer was last sent. Iterates of other models pass through it unchanged."""

    def __init__(self) -> None:
        self.pause = 0.0  # the seconds to wait before the next iterate
        self._last: tuple[int, Any] | None = None
        self._changes = self._records = 0

    def encode(self, iterate: Result) -> Result:
        values = iterate[_field(iterate)]
        last = self._last
        if isinstance(values, dict):
            self._last = None
            return iterate
        self._last = (iterate["version"], values)
        self._records = self._records + 1
        due = self._changes > _WHOLE_AFTER * len(values) or self._records > _MOST_RECORDS
        changes = None if last is None or due else values.changes_since(last[1])
        self.pause = _SECONDS_EACH * _values_each(iterate) * len(values if changes is None else changes)
        if last is None or changes is None:
            self._changes = self._records = 0
            return whole(iterate)
        self._changes += len(changes)
        return Result(summarised(iterate), changes=changes, since=last[0])


def in_parts(record: Result, most: int) -> Iterator[Result]:
    """Records of about so many coefficients each, at most."""
    key = "changes" if "changes" in record else _field(record)
    most = max(1, most // _values_each(record))
    if not is_large(record) or len(record[key]) <= most:
        yield record
        return
    entries = iter(record[key].items())
    count = len(record[key])
    rest = {name: value for name, value in record.items() if name != key}
    for start in range(0, count, most):
        part = dict(islice(entries, most))
        content = {"changes": part, "since": record["version"]} if start else {key: part}
        yield Result(rest | content | ({"more": True} if start + most < count else {}))


class ChangeDecoder:
    """Rebuilds iterates from their records."""

    def __init__(self) -> None:
        self._record: Result | None = None
        self._entries: dict[str, Any] = {}

    def add(self, record: Result) -> bool:
        """Whether this completes an iterate. Changes are passed over until the model that they apply to has come."""
        if "changes" not in record:
            self._entries = record[_field(record)]
        elif self._record is None or self._record["version"] != record["since"]:
            self._record = None
            return False
        else:
            self._entries.update(record["changes"])
            for name in [name for name, value in record["changes"].items() if not value]:
                del self._entries[name]
        self._record = record
        return not record.get("more")

    def iterate(self) -> Result:
        assert self._record is not None
        kept = {key: value for key, value in self._record.items() if key not in ("changes", "since")}
        return Result(kept | {_field(kept): dict(self._entries)})
