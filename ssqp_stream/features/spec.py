"""The job's tables that say what the columns mean."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from ssqp_stream.filters.settings import FilterSettings
from ssqp_stream.io.columns import Column
from ssqp_stream.problem.sparse.names import MOST_BITS
from ssqp_stream.text import as_text
from ssqp_stream.validation import UNITS, Config, Seconds, duration_seconds

Lag = Annotated[int, Field(ge=1, le=100_000)]
MOST_DELAY = 10**9


class FeatureSpec(Config):
    """How columns become features: keys of a job's [model] table, and parameters of the estimators."""

    features: list[Column] | None = None
    categorical: list[Column] = Field(default_factory=list)
    levels: dict[str, list[str | bool | int | float]] = Field(default_factory=dict)
    text: list[Column] = Field(default_factory=list)
    interactions: list[Annotated[list[Column], Field(min_length=2, max_length=4)]] = Field(default_factory=list)
    hash: int | None = Field(None, ge=1, le=MOST_BITS - 1)
    intercept: bool = True
    splines: dict[str, Annotated[int, Field(ge=1, le=100)] | Annotated[list[float], Field(min_length=2)]] = Field(
        default_factory=dict
    )
    missing_level: bool = False
    weight: Column | None = None
    offset: Column | None = None
    exposure: Column | None = None
    key: Column | Annotated[list[Column], Field(min_length=1)] | None = None

    @property
    def listed_levels(self) -> dict[str, list[str]]:
        """`levels`, as labels."""
        return {name: [str(as_text(level)) for level in levels] for name, levels in self.levels.items()}


class ModelSpec(FeatureSpec):
    """A job's [model] table."""

    target: Column
    pool: bool = False
    expire: Seconds | None = None
    lags: dict[str, Lag | list[Lag]] = Field(default_factory=dict)
    positive: str | int | bool | None = None
    loss: str = "squared"
    delta: float | None = Field(None, gt=0)
    l1: float = Field(0.0, ge=0)
    l2: Annotated[float, Field(ge=0)] | Literal["auto"] = 0.0
    group_l1: float = Field(0.0, ge=0)
    groups: list[list[str]] | None = None
    power: float | None = None
    quantile: float | list[float] | None = None
    non_crossing: bool = True
    classes: Annotated[list[str | bool | int | float], Field(min_length=2)] | None = None
    standard_errors: bool = False
    delay: int | str | None = None
    interval: float | None = Field(None, gt=0, lt=1)

    @field_validator("delay")
    @classmethod
    def _delay(cls, delay: int | str | None) -> int | str | None:
        if delay is None or (duration_seconds(delay) if isinstance(delay, str) else 1 <= delay <= MOST_DELAY):
            return delay
        raise ValueError(
            f'delay cannot be {delay!r:.40}; give a number of rows from 1 to {MOST_DELAY:,}, or a duration such as "6h"'
            f" (in {UNITS})"
        )

    @property
    def delay_seconds(self) -> float | None:
        return duration_seconds(self.delay) if isinstance(self.delay, str) else None


Signal = Column | dict[str, Column]  # a column, or {i = …, q = …}


class FilterSpec(FilterSettings):
    """A job's [filter] table."""

    input: Signal | list[Signal]
    desired: Signal
    key: Column | None = None

    @property
    def names_files(self) -> bool:
        return all(
            isinstance(part, str) and part.lower().endswith((".wav", ".flac")) for part in (self.input, self.desired)
        )


class BeamformerSpec(FilterSpec):
    """A job's [beamformer] table. It is a filter with a weight for each element, whose desired signal is 0."""

    taps: Literal[1] = 1
    gate: bool = False  # a burst of interference is no outlier
    desired: None = None  # type: ignore[assignment]
    input: list[Signal] = Field(min_length=2)
    angles: list[Annotated[float, Field(ge=-90, le=90)]] | None = Field(None, min_length=1)
    spacing: float = Field(0.5, gt=0)
    steering: list[list[Annotated[list[float], Field(min_length=2, max_length=2)]]] | None = None
    response: list[float] = Field(default_factory=lambda: [1.0])
    max_norm: float | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _steered(self) -> Self:
        if others := self.model_fields_set & {*FilterSettings.model_fields, "desired"}:
            raise ValueError(f"{min(others)} belongs to [filter], so leave it out")
        if (self.angles is None) == (self.steering is None):
            raise ValueError("give either the angles of a line array, or steering vectors")
        if any(len(vector) != len(self.input) for vector in self.steering or ()):
            raise ValueError(f"each steering vector needs [real, imaginary] for each of the {len(self.input)} inputs")
        return self
