"""A filter's settings."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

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

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.guarantee and not 0 < (self.bound or 0) < math.inf:
            raise ValueError("guarantee needs a bound above 0, which the noise never exceeds")
        if self.guarantee and self.delay == "auto":
            raise ValueError("guarantee needs the delay as a number")
        if self.drift and not self.guarantee:
            raise ValueError("drift only widens guaranteed intervals, so set guarantee or leave it out")
        return self
