"""The solvers' optional settings: a job's [solver] table, and the keyword arguments of the Python interface."""

import math
from contextlib import suppress
from importlib.util import find_spec
from typing import Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from ssqp_stream.validation import UNITS, Config, duration_seconds

Method = Literal["auto", "newton", "ssqp", "skip", "varas"]
METHODS = get_args(Method)


class Settings(Config):
    """Each is optional. docs/methods.md explains them."""

    method: Method = "auto"
    memory: float | str | None = None
    seed: int = Field(0, ge=0)
    tolerance: float = Field(1e-6, gt=0)
    max_passes: int = Field(500, ge=1)
    batch_size: int | None = Field(None, ge=1)
    kickstart: int = Field(0, ge=0)
    precondition: bool = True
    gamma: float | None = Field(None, gt=0)
    L: float | None = Field(None, gt=0)
    mu: float | None = Field(None, ge=0)
    step_size: float | None = Field(None, gt=0)
    horizon: int | None = Field(None, ge=1)
    qp: Literal["daqp", "piqp", "osqp"] | None = None

    @property
    def penalty(self) -> float:
        return math.inf if self.gamma is None else self.gamma

    @property
    def memory_rows(self) -> float | None:
        return None if isinstance(self.memory, str) else self.memory

    @property
    def memory_seconds(self) -> float | None:
        return duration_seconds(self.memory) if isinstance(self.memory, str) else None

    @property
    def scheduled(self) -> bool:
        """Whether the paper's step sizes apply, and not the automatic ones."""
        return not self.precondition or (self.L, self.mu, self.step_size) != (None, None, None)

    def ignored(self, solving: bool) -> list[str]:
        """A sentence for each setting that was given and has no effect in a solve, or on a stream."""
        unused = {"memory": "a solve weighs all rows alike"} if solving else {}
        if not solving:
            unused |= dict.fromkeys(("tolerance", "max_passes"), "a stream learns each row once")
        if not (self.method == "ssqp" and self.mu == 0):
            unused["horizon"] = 'only method "ssqp" with mu = 0 has one'
        given = (key for key in unused if getattr(self, key) != type(self).model_fields[key].default)
        return [f"{key} has no effect here, since {unused[key]}." for key in given]

    @field_validator("method", mode="before")
    @classmethod
    def _default(cls, method: object) -> object:
        return "auto" if method is None else method

    @field_validator("memory")
    @classmethod
    def _memory(cls, memory: float | str | None) -> float | str | None:
        if memory is None or memory == "auto" or (isinstance(memory, str) and duration_seconds(memory)):
            return memory
        with suppress(ValueError):
            if 1 <= float(memory) < math.inf:
                return float(memory)
        raise ValueError(
            f'memory cannot be {memory!r:.40}; give a number of rows of 1 or more, "auto", or a duration such as "6h"'
            f" (in {UNITS})"
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.qp == "osqp" and find_spec("osqp") is None:
            raise ValueError('qp = "osqp" needs OSQP; install ssqp-stream with its osqp extra')
        if self.method == "newton" and self.scheduled:
            raise ValueError("the newton method has no step size; leave out L, mu, step_size and precondition")
        if not self.precondition and (self.mu is None or (self.L is None and self.step_size is None)):
            raise ValueError("precondition = false runs the paper's algorithm, which needs L and mu; give both")
        return self
