"""The job's tables that a connector is given."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import Field, PrivateAttr

from ssqp_stream.io.columns import Column
from ssqp_stream.validation import Config, Seconds

_ROTATE = 256.0  # MiB
# A lane that has given nothing for this long holds up no other.
IDLE_SECONDS = 5.0


class SourceSpec(Config):
    """A job's [source] table."""

    uri: str = Field(min_length=1)
    missing: list[str | float] = Field(default_factory=list)
    exact_labels: bool = False
    time: Column | None = None
    id: str | None = None
    history: str | None = Field(default=None, min_length=1)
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


class LabelsSpec(SourceSpec):
    """A job's [labels] table."""

    wait: Seconds
    default: bool | int | float | str | None = None
    idle: Seconds = IDLE_SECONDS

    @property
    def source(self) -> SourceSpec:
        """The keys that a connector knows."""
        return SourceSpec(**self.model_dump(include=set(SourceSpec.model_fields), exclude_unset=True))


class SinkSpec(Config):
    """One of a job's [[sink]] tables."""

    uri: str = Field(min_length=1)
    format: Literal["jsonl", "parquet"] | None = None
    records: Literal["iterates", "error", "output", "predictions"] = "iterates"
    every: float = Field(default=0.0, ge=0)
    rotate: float = Field(default=_ROTATE, gt=0)
    options: dict[str, str | int | float | bool] = Field(default_factory=dict)

    @property
    def holds_errors(self) -> bool:
        return self.records in ("error", "output") or self.uri.lower().endswith(".wav")

    @property
    def holds_predictions(self) -> bool:
        return self.records == "predictions"

    @property
    def holds_iterates(self) -> bool:
        return not (self.holds_errors or self.holds_predictions)


class SolveSinkSpec(SinkSpec):
    """The table as a solve gives it to a sink, which must leave alone what a run of the same job wrote."""
