"""Brings a checkpoint of the first release up to date."""

from dataclasses import replace
from typing import Any

from ssqp_stream.io.base import COUNTS_COMMENTS, Cursor


def _is_first_release(saved: dict[str, Any]) -> bool:
    """Its models had no `text` key, and its filters no second estimator."""
    if "taps" in saved["job"]:
        return any("tracks" not in state["scalars"] for state in saved["solver"]["states"].values())
    return "target" in saved["job"] and "text" not in saved["job"]


def _marked(cursor: Cursor) -> Cursor:
    is_in_file = cursor.skip and isinstance(cursor.position, dict) and cursor.position.get("pieces")
    return replace(cursor, position=cursor.position | {COUNTS_COMMENTS: True}) if is_in_file else cursor


def migrated(saved: dict[str, Any]) -> dict[str, Any]:
    """It took a text file's comments for records. Its cursors are marked, so that the source counts them again."""
    ledger = (saved.get("solver") or {}).get("ledger")
    if ledger is None or not _is_first_release(saved):
        return saved
    cursors = type(ledger.cursors)(map(_marked, ledger.cursors))
    return saved | {"solver": saved["solver"] | {"ledger": replace(ledger, cursors=cursors)}}
