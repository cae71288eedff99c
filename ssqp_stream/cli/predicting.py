"""`ssqp predict`"""

import math
import sys
from contextlib import nullcontext
from itertools import chain
from pathlib import Path

from ssqp_stream.errors import InputError
from ssqp_stream.jobs.saved_model import SavedModel, check_writable
from ssqp_stream.jobs.spec import SourceSpec, parse_overrides


def write_predictions(path: Path, uri: str, output: Path | None, overrides: list[str]) -> None:
    model = SavedModel.load(path)
    keys = {key.removeprefix("source."): value for key, value in parse_overrides(overrides).items()}
    blocks = model.predict(SourceSpec.parse({"uri": uri, **keys}, "[source]"))
    # The input is opened before the output, so that a bad one leaves an earlier output as it was.
    first = next(blocks, None)
    if first is None:
        raise InputError(f"{uri} holds no rows.")
    if output:
        check_writable(output)
        if output.resolve() in (Path(uri).resolve(), path.resolve()):
            raise InputError(f"--output {output} is also an input. Name another file.")
    unread = 0
    with output.open("w", encoding="utf-8") if output else nullcontext(sys.stdout) as file:
        file.write("prediction\n")
        for block in chain([first], blocks):
            # An empty quoted field keeps the line, which CSV readers would skip if it were blank.
            lines = ['""' if math.isnan(value) else repr(value) for value in block.tolist()]
            unread += lines.count('""')
            file.write("\n".join(lines) + "\n")
            file.flush()
    if unread:
        print(f"{unread:,} rows have a missing or unreadable value, so their predictions are empty.", file=sys.stderr)
