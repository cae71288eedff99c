"""The files of one log: log.jsonl, its full parts log.000001.jsonl, …, and other runs' log.earlier-1.jsonl, …"""

import logging
import re
from collections.abc import Callable
from pathlib import Path


def _numbers(path: Path, prefix: str, digits: int) -> list[int]:
    pattern = re.compile(rf"{re.escape(f'{path.stem}.{prefix}')}(\d{{{digits},}}){re.escape(path.suffix)}")
    return sorted(int(match[1]) for other in path.parent.iterdir() if (match := pattern.fullmatch(other.name)))


def set_aside(path: Path) -> None:
    """Make way for a new log, and erase nothing."""
    if path.is_file() and path.stat().st_size:
        aside = path.with_name(f"{path.stem}.earlier-{max(_numbers(path, 'earlier-', 1), default=0) + 1}{path.suffix}")
        path.rename(aside)
        logging.getLogger("ssqp").info("%s is from an earlier run, and is now %s.", path.name, aside.name)


class Rotation:
    """`number` is that of the part which the current file will become."""

    def __init__(self, path: Path, number: int | None, is_marked: Callable[[Path], bool]) -> None:
        """Go back to a checkpoint, at which the next part had this `number` and the current file `is_marked`.

        Afterwards `resumed` says whether that file is at `path` again.
        """
        self._path = path
        parts = _numbers(path, "", 6)
        if number in parts and is_marked(self._part(number)):
            # All that was written since is about to be written again. The marked file moves last, in case of a crash.
            for later in parts[parts.index(number) + 1 :]:
                self._part(later).unlink()
            self._part(number).replace(path)
            parts = parts[: parts.index(number)]
        self.resumed = number is not None and path.is_file() and is_marked(path)
        if not self.resumed:
            set_aside(path)
        self.number = max(number or 1, max(parts, default=0) + 1)

    def _part(self, number: int) -> Path:
        return self._path.with_name(f"{self._path.stem}.{number:06d}{self._path.suffix}")

    def rotate(self) -> None:
        while self._part(self.number).exists():
            self.number += 1
        if self._path.exists():
            self._path.rename(self._part(self.number))
            self.number += 1
