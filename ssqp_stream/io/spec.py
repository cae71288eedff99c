"""The job's tables that a connector is given."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import Field, PrivateAttr

from ssqp_stream.io.columns import Column
from ssqp_stream.validation import Config

_ROTATE = 256.0  # MiB


class SourceSpec(Config):
    """A job's [source] table."""

    uri: str = Field(min_length=1)
    missing: list[str | float] = Field(default_factory=list)
    exact_labels: bool = False
    time: Column | None = None
    follow: bool = False
    serve: bool = False
    start: str | datetime = "earliest"
    skip_lost: bool = False
    dead_letter: str | None = None
    dead_letter_rotate: float = Field(default=_ROTATE, gt=0)
    where: str | None = None
    format: str | None = None
    delimiter: str | None = Field(default=None, pattern=r"^[\t -!#-~]$")
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    skip: int | None = Field(default=None, ge=0)
    sheet: str | None = None
    header: bool | None = None
    row_names: bool | None = None
    escapes: bool | None = None
    comments: bool | None = None
    totals: bool | None = None
    table: Annotated[int, Field(ge=1)] | str | None = None
    options: dict[str, str | int | float | bool] = Field(default_factory=dict)

    # No job sets these two itself.
    # The columns whose cells any file is to hand over as they are written.
    _verbatim: Sequence[Column] = PrivateAttr(default=())
    # The columns whose strings a typed file is to hand over as they are written.
    _labels: Sequence[Column] = PrivateAttr(default=())

    def with_verbatim(self, columns: Sequence[Column], labels: Sequence[Column] = ()) -> Self:
        spec = self.model_copy()
        spec._verbatim = tuple(columns)
        spec._labels = (*columns, *labels)
        return spec


class SinkSpec(Config):
    """One of a job's [[sink]] tables."""

    uri: str = Field(min_length=1)
    format: Literal["jsonl", "parquet"] | None = None
    records: Literal["iterates", "error"] = "iterates"
    every: float = Field(default=0.0, ge=0)
    rotate: float = Field(default=_ROTATE, gt=0)
    options: dict[str, str | int | float | bool] = Field(default_factory=dict)

    @property
    def holds_errors(self) -> bool:
        return self.records == "error" or self.uri.lower().endswith(".wav")


class SolveSinkSpec(SinkSpec):
    """The table as a solve gives it to a sink, which must leave alone what a run of the same job wrote."""
