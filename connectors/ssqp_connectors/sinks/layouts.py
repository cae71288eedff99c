"""The columns of a Parquet log, which follow from all of its records."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import pyarrow as pa

from ssqp_stream.io.changes import is_large
from ssqp_stream.result import Result

# About how many values a record has, apart from its coefficients.
_ITERATE_VALUES = 64
_PREDICTION_VALUES = 8


class Layout(NamedTuple):
    """A schema, the most values that a record has, and what a record needs to fit the schema."""

    schema: pa.Schema
    width: int
    adapt: Callable[[Result], Result] = lambda record: record


def _with_text_id(record: Result) -> Result:
    return record if record["id"] is None else Result(record, id=str(record["id"]))


def prediction_layout(records: Iterable[Result]) -> Layout:
    """The ids are integers if they all are, and otherwise text."""
    names = set[str]()
    numeric = True
    by_output = False
    for record in records:
        names.update(record)
        by_output = by_output or isinstance(record["prediction"], dict)
        numeric = numeric and not isinstance(record["id"], str) and abs(record["id"] or 0) < 2**63
    kinds = {
        "id": pa.int64() if numeric else pa.string(),
        "prediction": pa.map_(pa.string(), pa.float64()) if by_output else pa.float64(),
        "class": pa.string(),
        "lower": pa.float64(),
        "upper": pa.float64(),
        "version": pa.int64(),
        "key": pa.string(),
        "late": pa.bool_(),
    }
    layout = Layout(pa.schema({name: kind for name, kind in kinds.items() if name in names}), _PREDICTION_VALUES)
    return layout if numeric else layout._replace(adapt=_with_text_id)


def iterate_layout(records: Iterable[Result]) -> Layout:
    names = dict[str, float]()
    widest = 0
    for last in records:
        # A model may gain and lose coefficients as it goes.
        names |= {} if is_large(last) and "keys" not in last else last.get("coefficients") or {}
        widest = max(widest, len(last.get("changes") or last.get("models") or last.get("coefficients") or ()))
    return Layout(_schema(Result(last, coefficients=names)), widest + _ITERATE_VALUES)


def _schema(last: Result) -> pa.Schema:
    real = pa.float64()
    whole = pa.int64()
    text = pa.string()
    constraint = pa.struct({"name": text, "violation": real, "multiplier": real, "slack": real, "binding": whole})
    names = pa.struct(dict.fromkeys(last["coefficients"], real)) if last.get("coefficients") else pa.null()
    # A wide model has too many names for a column each.
    wide = dict.fromkeys(("coefficients", "changes", "largest"), pa.map_(text, real)) | {"since": whole}
    drift = pa.struct({"memory": real, "intercept_memory": real})
    model_fields = {
        "coefficients": names,
        "intercept": real,
        "rows": whole,
        "recent_loss": real,
        "delta": real,
        "drift": drift,
        "suspect": pa.bool_(),
        "interval": pa.struct(dict.fromkeys(("below", "above", "coverage"), real)),
    }
    models = pa.map_(text, pa.struct(model_fields))
    keyed = {"models": models, "changes": models, "keys": whole, "since": whole}
    return pa.schema(
        {
            "format": whole,
            "status": text,
            "method": text,
            "version": whole,
            "coefficients": names,
            "intercept": real,
            "objective": real,
            "recent_loss": real,
            "feasible": pa.bool_(),
            "max_violation": real,
            "constraints": pa.list_(constraint),
            "conflict": pa.list_(text),
            "rows": pa.struct({"used": whole, "rejected": whole}),
            "sfo_calls": whole,
            "qp_solves": whole,
            "seconds": real,
            "passes": real,
            "kkt_residual": real,
        }
        | (wide if "largest" in last else {})
        | ({"outputs": pa.list_(text), "intercepts": pa.map_(text, real)} if "outputs" in last else {})
        | (keyed if "keys" in last else {})
        | {name: kind for name, kind in (("drift", drift), ("delta", real), ("suspect", pa.bool_())) if name in last}
    )
