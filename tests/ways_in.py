"""One seeded table, and every way that its rows can come in. A new source or a new kind of column joins this."""

import json
from contextlib import contextmanager
from functools import cache

import deltalake
import fastavro
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet as pq
from pyarrow import flight

# More than any reader puts in a chunk, and than a request is converted at a time.
ROWS = 70_000
CITIES = ["Zürich", "Bern", "São Paulo", "Oslo"]
WORDS = ["café", "Free", "über", "prize", "naïve", "lunch", "x9", "ЖУК"]
TAGS = ["sale", "new"]
KEYS = ["north", "south", "süd"]
SCHEMA = pa.schema(
    {
        "a": pa.float64(),
        "count": pa.int64(),
        "city": pa.string(),
        "floor": pa.int64(),
        "open": pa.bool_(),
        "note": pa.string(),
        "title": pa.string(),
        "tags": pa.map_(pa.string(), pa.float64()),
        "store": pa.string(),
        "y": pa.float64(),
    }
)


@cache
def records():
    """One row in fifty lacks a value that a model needs, and others lack a note or a tag."""
    rng = np.random.default_rng(26)
    made = []
    for draws in rng.random((ROWS, 14)).tolist():
        words = [int(draw * len(WORDS)) for draw in draws[6 : 6 + int(4 * draws[5])]]
        city, store = int(4 * draws[2]), int(3 * draws[11])
        row = {
            "a": round(4 * draws[0] - 2, 3),
            "count": int(9 * draws[1]),
            "city": CITIES[city],
            "floor": [1, 2, 12345678901][int(3 * draws[3])],
            "open": draws[4] < 0.5,
            "note": " ".join(WORDS[k] for k in words) or None,
            # Text that is all in ASCII has a path of its own.
            "title": "Old News" if draws[9] < 0.5 else "offer",
            "tags": {tag: 1.5 for tag, draw in zip(TAGS, draws[9:11], strict=True) if draw < 0.3},
            "store": KEYS[store],
        }
        effects = row["a"] * (1 + store) - 0.5 * row["count"] + city + (row["floor"] == 2) + row["open"]
        row["y"] = round(effects + len(row["note"] or "") / 9 + sum(row["tags"].values()) + draws[12], 4)
        if draws[13] < 0.02:
            row[["a", "count", "city", "floor", "open"][int(250 * draws[13])]] = None
        made.append(row)
    return made


@cache
def table():
    return pa.Table.from_pylist(records(), SCHEMA)


def as_csv(folder):
    """A text table has no maps, so each key has a column, under its coefficient's name."""
    flat = table().drop_columns("tags")
    for tag in TAGS:
        flat = flat.append_column(f"tags[{tag}]", pa.array([row["tags"].get(tag, 0.0) for row in records()]))
    pyarrow.csv.write_csv(flat, folder / "t.csv")
    return folder / "t.csv"


def as_json_lines(folder):
    (folder / "t.jsonl").write_text("".join(json.dumps(row) + "\n" for row in records()))
    return folder / "t.jsonl"


def as_parquet(folder):
    pq.write_table(table(), folder / "t.parquet")
    return folder / "t.parquet"


def as_small_row_groups(folder):
    pq.write_table(table(), folder / "t.parquet", row_group_size=997)
    return folder / "t.parquet"


def as_arrow(folder):
    pyarrow.feather.write_feather(table(), folder / "t.arrow", chunksize=ROWS)
    return folder / "t.arrow"


def as_avro(folder):
    kinds = {"a": "double", "count": "long", "floor": "long", "open": "boolean", "y": "double"}
    kinds["tags"] = {"type": "map", "values": "double"}
    fields = [{"name": name, "type": ["null", kinds.get(name, "string")]} for name in SCHEMA.names]
    with (folder / "t.avro").open("wb") as file:
        fastavro.writer(file, {"type": "record", "name": "Row", "fields": fields}, records())
    return folder / "t.avro"


def as_delta(folder):
    for part in (table()[:30_001], table()[30_001:]):
        deltalake.write_deltalake(folder / "delta", part, mode="append")
    return folder / "delta"


FILES = {
    "csv": as_csv,
    "json lines": as_json_lines,
    "parquet": as_parquet,
    "small row groups": as_small_row_groups,
    "arrow": as_arrow,
    "avro": as_avro,
    "delta": as_delta,
}


def in_kafka(broker):
    broker.send(topic := broker.topic(2), records(), partitions=(0, 1))
    return broker.uri(topic)


class _Server(flight.FlightServerBase):
    def get_flight_info(self, context, descriptor):
        return flight.FlightInfo(SCHEMA, descriptor, [flight.FlightEndpoint("all", [])], -1, -1)

    def do_get(self, context, ticket):
        return flight.RecordBatchStream(table())


@contextmanager
def on_flight():
    with _Server("grpc://127.0.0.1:0") as server:
        yield f"grpc://127.0.0.1:{server.port}/rows"


def with_dictionaries(rows):
    for name in ("city", "floor", "note"):
        rows = rows.set_column(rows.schema.get_field_index(name), name, rows[name].dictionary_encode())
    return rows


def as_polars(rows):
    """Polars holds a map as a struct."""
    tags = pa.array(map(dict, rows["tags"].to_pylist()), pa.struct(dict.fromkeys(TAGS, pa.float64())))
    return pl.from_arrow(rows.set_column(rows.schema.get_field_index("tags"), "tags", tags))


def as_dicts(rows):
    return rows.to_pylist(maps_as_pydicts="strict")


# Each takes an Arrow table.
FRAMES = {
    "arrow": lambda rows: rows,
    "sliced": lambda rows: pa.concat_tables([rows[:1000], rows]).combine_chunks()[len(rows[:1000]) :],
    "dictionaries": with_dictionaries,
    "pandas": lambda rows: pd.DataFrame(as_dicts(rows)),
    "pandas on arrow": lambda rows: rows.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": as_polars,
    "dicts": as_dicts,
}
