"""A filter's settings."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ssqp_stream.errors import InputError
from ssqp_stream.filters.trackers.base import Layout
from ssqp_stream.validation import Config

_LARGEST_WINDOW = 4096


class FilterSettings(Config):
    """The parameters of `SetMembershipFilter`, validated."""

    taps: int = Field(ge=1, le=1 << 16)
    bound: float | None = Field(None, ge=0)
    window: int | None = Field(None, ge=1, le=_LARGEST_WINDOW)
    delay: Annotated[int, Field(ge=0, le=1 << 24)] | Literal["auto"] = 0
    feedback: int = Field(0, ge=0, le=1 << 16)
    gate: bool = True
    gamma: float | None = Field(None, gt=0, allow_inf_nan=True)
    guarantee: bool = False
    drift: float = Field(0.0, ge=0)
    outliers: int = Field(0, ge=0, le=32)
    outlier_window: int = Field(1000, ge=1)
    intercept: bool = False
    lags: bool | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.guarantee and not 0 < (self.bound or 0) < math.inf:
            raise ValueError("guarantee needs a bound above 0, which the noise never exceeds")
        if self.guarantee and self.delay == "auto":
            raise ValueError("guarantee needs the delay as a number")
        if self.drift and not self.guarantee:
            raise ValueError("drift only widens guaranteed intervals, so set guarantee or leave it out")
        if self.outliers and not self.guarantee:
            raise ValueError("outliers are what the alarm tolerates, so set guarantee or leave them out")
        if self.outliers and self.outlier_window < (least := 4 * (2 * self.outliers + 1) * (self.feedback + 1)):
            raise ValueError(f"outlier_window is too short to tell a fault from outliers. Make it at least {least}")
        return self

    def layout(self, channels: int) -> Layout:
        """The regressor that an input of so many channels makes."""
        if self.lags is False and self.taps not in (1, channels):
            raise InputError(f"Without lags, taps must be 1 or the number of input channels, which is {channels}.")
        taps = 1 if channels == self.taps and not self.lags else self.taps
        return Layout(channels, taps, self.feedback, self.intercept)

    def doubt(self, channels: int) -> str | None:
        """A warning, if the settings do not say whether such an input's channels get lags."""
        if self.lags is not None or channels != self.taps or channels == 1:
            return None
        return (
            f"taps = {channels} and there are {channels} inputs, so each gets one weight and no lags. Set lags to true"
            f" for {channels} weights each, or to false to keep this."
        )
