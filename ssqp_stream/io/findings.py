"""What a reader found out about a file's form, and how sure it is."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ssqp_stream.errors import MissingColumnError
from ssqp_stream.io.spec import SourceSpec

TEXT_TABLE = "text table"


class Findings(dict[str, Any]):
    """Each finding's value. One that is a guess also has a doubt: a sentence that names the key which settles it."""

    def __init__(self, values: Mapping[str, Any], doubts: Mapping[str, str] | None = None) -> None:
        super().__init__(values)
        self.doubts = dict(doubts or {})


def is_text_table(detected: Mapping[str, Any]) -> bool:
    """Whether the rows came as cells with no types, as CSV's do."""
    return bool(detected.get("format") == TEXT_TABLE)


def doubts(detected: Mapping[str, Any]) -> dict[str, str]:
    return detected.doubts if isinstance(detected, Findings) else {}


def certainties(detected: Mapping[str, Any], spec: SourceSpec | None) -> dict[str, str]:
    guessed = doubts(detected)
    return {
        key: "given" if getattr(spec, key, None) is not None else "guess" if key in guessed else "sure"
        for key in detected
    }


@contextmanager
def explained(detected: Mapping[str, Any]) -> Iterator[None]:
    """A column that seems to be missing may be the work of a wrong guess."""
    try:
        yield
    except MissingColumnError as error:
        raise MissingColumnError(" ".join([str(error), *doubts(detected).values()])) from None
