"""What the formats of one record a line have in common."""

from typing import Any

LONGEST_LINE = 1 << 24


class OneRecordALine:
    """Every line end is a record's end, and there is no header."""

    data_start = 0

    def lines(self, block: bytes) -> list[bytes]:
        """Each line's record, which may be empty."""
        return [line.strip() for line in block.split(b"\n")]

    def boundary(self, block: bytes) -> int:
        return block.rfind(b"\n") + 1

    def resync(self, block: bytes) -> int | None:
        return block.find(b"\n") + 1 or None

    def first_lines(self, block: bytes) -> list[int]:
        return [number for number, line in enumerate(self.lines(block)) if line]

    def is_irregular(self, table: Any, faults: Any) -> bool:
        return False

    def second_table(self, block: bytes) -> int | None:
        return None
