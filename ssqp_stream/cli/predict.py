"""`ssqp predict`"""

import csv
import sys
from contextlib import nullcontext
from itertools import chain
from pathlib import Path

from ssqp_stream.errors import InputError
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.jobs.saved_model import SavedModel, check_writable
from ssqp_stream.jobs.spec import parse_overrides
from ssqp_stream.result import finite
from ssqp_stream.text import inert, printable


def write_predictions(path: Path, uri: str, output: Path | None, overrides: list[str]) -> None:
    model = SavedModel.load(path)
    keys = {key.removeprefix("source."): value for key, value in parse_overrides(overrides).items()}
    blocks = model.all_fields(SourceSpec.parse({"uri": uri, **keys}, "[source]"))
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
        writer = csv.writer(file, lineterminator="\n")
        classes = [inert(label) for label in model.schema.classes or ()]
        classes = [printable(label) if file.isatty() else label for label in classes]
        writer.writerow(["prediction", *(["class"] if classes else []), *list(first)[1:]])
        for block in chain([first], blocks):
            values = [finite(value) for value in block.pop("prediction").tolist()]
            unread += values.count(None)
            chosen = [[None if value is None else classes[value > 0.5] for value in values]] if classes else []
            edges = (map(finite, edge.tolist()) for edge in block.values())
            writer.writerows(zip(values, *chosen, *edges, strict=True))
            file.flush()
    if unread:
        print(f"{unread:,} rows have a missing or unreadable value, so their predictions are empty.", file=sys.stderr)
