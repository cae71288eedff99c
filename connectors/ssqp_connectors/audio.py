"""Two sound files side by side as a source."""

import logging
from collections.abc import Sequence
from pathlib import Path

from ssqp_connectors.formats.columnar import RowPlace
from ssqp_connectors.formats.sound import BLOCK, channels, opened
from ssqp_stream.errors import InputError
from ssqp_stream.io.base import Chunk, Cursor, Lane, Position, Reader, Source
from ssqp_stream.io.spec import SourceSpec


class SoundPair(Source, Lane, Reader):
    """A filter's input and desired signal from two files. The position is a sample."""

    def __init__(self, spec: SourceSpec, folder: Path) -> None:
        self._paths = {role: str(folder / str(spec.options[role])) for role in ("input", "desired")}
        with opened(self._paths["input"]) as first, opened(self._paths["desired"]) as second:
            names = spec.options["input"], spec.options["desired"]
            if first.samplerate != second.samplerate:
                raise InputError(
                    f"{names[0]} is at {first.samplerate} Hz and {names[1]} at {second.samplerate} Hz. Resample one."
                )
            if second.channels != 1:
                raise InputError(
                    f"{names[1]} has {second.channels} channels, and the desired signal is one. Extract it."
                )
            self._length = min(first.frames, second.frames)
            self._at = 0
            if first.frames != second.frames:
                note = "%s has %d samples and %s has %d. The first %d of each are used."
                logging.getLogger("ssqp").warning(note, names[0], first.frames, names[1], second.frames, self._length)
        if not self._length:
            raise InputError(f"{names[0]} and {names[1]} have no samples in common.")

    def preview(self) -> Chunk:
        return self.open(0, ()).read(0.0)

    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> list[Lane]:
        self.origin = cursors[0] if cursors else Cursor(0)
        return [self]

    def open(self, position: Position, columns: Sequence[str]) -> "SoundPair":
        self._at = position
        return self

    def read(self, timeout: float) -> Chunk:
        start = self._at
        self._at = min(self._at + BLOCK, self._length)
        if start >= self._at:
            raise EOFError
        inputs, desired = (channels(path, role, start, self._at - start) for role, path in self._paths.items())
        return Chunk(
            inputs.append_column("desired_1", desired[0]), start, self._at, RowPlace(self._paths["input"], start)
        )
