"""The worker of a filter job."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ssqp_stream.arrays import Array
from ssqp_stream.features.signals import SignalSchema
from ssqp_stream.filters.set_membership import SetMembershipFilter
from ssqp_stream.io.base import Lane
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.rows import Rows
from ssqp_stream.runtime.worker import BaseWorker, ReadReport, ReadRequest

State = dict[str, Any]


class Filtered(NamedTuple):
    """What came of one key's samples."""

    state: State
    error: Array
    faults: list[int]  # their samples' numbers

    @property
    def first(self) -> int:
        """The number of the first of those samples."""
        return int(self.state["scalars"]["samples"]) - len(self.error)


@dataclass(frozen=True)
class Recipe:
    """Makes a job's filters. Its `version` changes with the constraints."""

    settings: dict[str, Any]
    constraints: list[Constraint]
    warns: bool  # of an echo beyond the taps
    version: str

    def __call__(self) -> SetMembershipFilter:
        made = SetMembershipFilter(**self.settings, constraints=self.constraints)
        made._warns = self.warns
        return made


class FilterWorker(BaseWorker):
    """Reads samples, and advances whichever filters the solver sends it."""

    def __init__(self, make: Recipe, schema: SignalSchema, lanes: Mapping[int, Lane]) -> None:
        super().__init__(schema, False, lanes)
        self._version = make.version
        self._signals = schema.signals
        self._filter = make()

    def work(self, request: ReadRequest) -> tuple[ReadReport, Rows]:
        self._seek(request.cursors)
        rows = Rows.join(list(self._blocks(request, join_small=False)))
        return self._read_report(request), rows

    def filter(self, make: Recipe, jobs: Sequence[tuple[State | None, Array]]) -> list[Filtered]:
        if make.version != self._version:
            self._version = make.version
            self._filter = make()
        done = []
        for state, samples in jobs:
            if state is None:
                self._filter = make()
            else:
                self._filter._restore(state)
            with warnings.catch_warnings():
                # The result's message says this.
                warnings.filterwarnings("ignore", "The echo comes")
                error = self._filter.process(*self._signals(samples))[1]
            done.append(Filtered(self._filter._state(), error, self._filter._new_faults))
        return done
