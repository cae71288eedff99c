"""`ssqp predict`"""

import csv
import sys
from contextlib import nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.jobs.saved_model import SavedModel, as_json, check_writable
from ssqp_stream.jobs.spec import parse_overrides
from ssqp_stream.problem.outputs.names import suffix_of
from ssqp_stream.text import inert, printable


def _columns(model: SavedModel, fields: dict[str, Array]) -> dict[str, list[Any]]:
    """Several outputs have a column each."""
    predictions = fields["prediction"]
    others = {name: as_json(values) for name, values in fields.items() if name != "prediction"}
    if model.outputs:
        each = zip(model.outputs, predictions.T, strict=True)
        return {"prediction" + suffix_of(output): as_json(values) for output, values in each} | others
    columns = {"prediction": as_json(predictions)}
    if classes := model.schema.classes:
        columns["class"] = [None if value is None else classes[value > 0.5] for value in columns["prediction"]]
    return columns | others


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
        for_cell = (lambda text: printable(inert(text))) if file.isatty() else inert
        writer.writerow(map(for_cell, _columns(model, first)))
        for block in chain([first], blocks):
            unread += int(np.isnan(block["prediction"]).reshape(len(block["prediction"]), -1).any(axis=1).sum())
            columns = _columns(model, block)
            if "class" in columns:
                columns["class"] = [label and for_cell(label) for label in columns["class"]]
            writer.writerows(zip(*columns.values(), strict=True))
            file.flush()
    if unread:
        print(f"{unread:,} rows have a missing or unreadable value, so their predictions are empty.", file=sys.stderr)
