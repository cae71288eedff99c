"""Runs a filter's parts over its samples: the step, a tracker, the guaranteed set and the search for a late echo."""

import math
import warnings
from copy import deepcopy
from typing import Any

import numpy as np

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.errors import InputError
from ssqp_stream.filters import loop
from ssqp_stream.filters.constraints import WeightConstraints, is_complex, weight_constraints
from ssqp_stream.filters.delay import FRAME, LONGEST_DELAY, DelayFinder, missed_echo
from ssqp_stream.filters.detection import SCALARS, trusts_held
from ssqp_stream.filters.intervals import MOST_WEIGHTS, FeasibleSet
from ssqp_stream.filters.kalman import FrequencyDomainKalman
from ssqp_stream.filters.least_squares import LeastSquaresBank
from ssqp_stream.filters.memory import Scratch, default_window, restored_memory, stored_state, under_constraints
from ssqp_stream.filters.selection import prefers_tracker, select
from ssqp_stream.filters.settings import FilterSettings
from ssqp_stream.filters.signals import find_gaps, regressor_offsets, usable_samples
from ssqp_stream.filters.tracker import Layout, Samples, Tracker

# The first that suits the regressor is used.
_TRACKERS = (LeastSquaresBank, FrequencyDomainKalman)
# Without delay = "auto", an echo beyond the taps is looked for in this many frames.
_SEARCHED_FRAMES = 64
# The scalars that count samples over a filter's whole life.
COUNTS = ("samples", "updates", "gated", "skipped", "faults")


class Pipeline:
    """The parts are made when the first samples show how many channels there are, and whether they are complex."""

    def __init__(self, settings: FilterSettings, constraints: Any) -> None:
        self.settings = settings
        self.constraints = constraints
        self.memory: loop.FilterState | None = None
        self.limits: WeightConstraints | None = None
        self.tracker: Tracker | None = None
        self.feasible_set: FeasibleSet | None = None
        self.warns = True  # of an echo beyond the taps, which takes about a megabyte to look for
        self._line = np.empty((0, 0))  # the last samples of each channel, and of the desired signal
        self._scratch: Scratch | None = None
        self._finder: DelayFinder | None = None

    @property
    def scalars(self) -> Any:
        return np.zeros((), SCALARS) if self.memory is None else self.memory.scalars[0]

    @property
    def chosen_tracker(self) -> Tracker | None:
        """The tracker, if it makes the next output."""
        tracker = self.tracker
        if not (tracker and self.limits and tracker.is_offered(self.limits)):
            return None
        return tracker if prefers_tracker(self.scalars, tracker.competes) else None

    @property
    def weights(self) -> Array:
        """Those that make the next output."""
        if self.memory is None:
            return np.zeros(self.settings.taps + self.settings.feedback)
        if tracker := self.chosen_tracker:
            return np.conj(tracker.state["h"])
        h = self.memory.held if trusts_held(self.scalars) else self.memory.h
        return np.conj(self.limits.clipped(h) if self.limits else h)

    @property
    def delay(self) -> int:
        return int(self.scalars["delay"]) if self.settings.delay == "auto" else self.settings.delay

    @property
    def _layout(self) -> Layout:
        channels = self._line.shape[1] - 1
        return Layout(channels, self._taps_each(channels), self.settings.feedback)

    def _taps_each(self, channels: int) -> int:
        return 1 if channels == self.settings.taps and channels > 1 else self.settings.taps

    def process(self, inputs: Array, desired: Array) -> tuple[Array, Array]:
        """The output and the error of each sample. `inputs` is (n, channels), and `desired` is (n, 1)."""
        self._prepare(inputs.shape[1], np.iscomplexobj(inputs) or np.iscomplexobj(desired))
        samples = np.hstack([inputs, desired]).astype(self._line.dtype, copy=False)
        missing = ~(np.abs(samples) < HUGE)
        if missing.any():
            samples[missing] = 0
        output = np.empty(len(samples), samples.dtype)
        done = 0
        while done < len(samples):
            # The search for an echo may change the delay at the end of each frame.
            in_frame = int(self.scalars["samples"]) % FRAME
            stop = min(len(samples), done + FRAME - in_frame) if self._finder else len(samples)
            part = slice(done, stop)
            self._advance(samples[part], missing[part], output[part])
            if self._finder:
                self._finder.take(samples[part, 0], samples[part, -1], in_frame)
                if not self.scalars["samples"] % FRAME:
                    self._look_for_echo(self._finder)
            done = stop
        return output, np.where(missing[:, -1], 0, samples[:, -1] - output)

    def _advance(self, samples: Array, missing: Array, output: Array) -> None:
        """Give the samples to each part in turn, and fill in `output`."""
        assert self.memory is not None
        assert self.limits is not None
        assert self._scratch is not None
        settings = self.settings
        limits = self.limits
        tracker = self.tracker
        layout = self._layout
        delay = self.delay
        span = max(delay + layout.taps - 1, settings.feedback)
        signals = np.concatenate([self._line, samples])
        target = samples[:, -1].copy()
        gaps = find_gaps(missing, settings.feedback)
        # Only a tracker and the guaranteed set read `usable`.
        usable = usable_samples(self.scalars, gaps, span) if tracker or self.feasible_set else gaps
        given = Samples(signals, len(self._line), regressor_offsets(layout, delay), target, usable)

        if self.feasible_set:
            self._narrow(self.feasible_set, given, span)
        tracked = target[:0]
        if tracker:
            tracked = np.empty_like(target)
            offsets = np.empty_like(target)
            tracker.run(given, limits, tracked, offsets)
            target = target - offsets
        loop.run(
            signals,
            given.first,
            given.offsets,
            target,
            gaps,
            self._tuning(limits, span),
            self.memory,
            limits.ends,
            limits.centre,
            *self._scratch,
            tracked,
            output,
        )
        if tracker:
            select(self.memory.scalars, target, usable, tracked, tracker.competes, settings.gate, output)
        self._line = signals[len(samples) :].copy()

    def _tuning(self, limits: WeightConstraints, span: int) -> loop.Tuning:
        settings = self.settings
        bound = math.nan if settings.bound is None else settings.bound
        gamma = math.nan if settings.gamma is None else settings.gamma
        alarms = gamma == math.inf and settings.window != 1 and not (self.feasible_set or math.isnan(bound))
        reserve = bool(self.tracker and not self.tracker.competes)
        return loop.Tuning(bound, gamma, settings.gate, limits.norm, span, alarms, reserve)

    def _narrow(self, feasible: FeasibleSet, given: Samples, span: int) -> None:
        """The signals may have begun before the first sample, so regressors that reach back past it are not used."""
        s = self.scalars
        numbers = s["samples"] + np.arange(len(given.usable))
        places = np.flatnonzero(given.usable & (numbers >= span))
        for batch in np.array_split(places, len(places) // FRAME + 1):
            starts = (given.first + batch[:, None]) * given.signals.shape[1]
            regressors = given.signals.ravel()[starts + given.offsets]
            slabs = np.column_stack([numbers[batch], given.desired[batch], regressors])
            for fault in feasible.take(slabs):
                s["faults"] += 1
                s["faulted"] = fault + 1

    def _look_for_echo(self, finder: DelayFinder) -> None:
        """At a frame's end: move an automatic delay to the echo, or else warn of one that the taps miss."""
        s = self.scalars
        taps = self._layout.taps
        cancelled = s["unexplained"] < 0.25 * s["power"]
        if self.settings.delay == "auto":
            echo = finder.look(taps)
            if echo and echo.delay != self.delay and s["score"] > 0.01 * s["power"]:
                # The echo's tail needs most of the taps. A periodic input has peaks at other lags, which are no better.
                latest = taps if cancelled else 0.5 * taps
                if not 0 <= echo.lag - self.delay < latest:
                    self._start_again(echo.delay)
            return
        echo = None if cancelled else finder.look(taps)
        if echo and not 0 <= echo.lag - self.delay < taps:
            s["missed"] = echo.lag + 1
            # The warning names the line that called `SetMembershipFilter.process`.
            warnings.warn(missed_echo(echo.lag), stacklevel=4)
        if cancelled or s["missed"] or s["samples"] >= _SEARCHED_FRAMES * FRAME:
            s["searched"] = 1
            self._finder = None

    def _start_again(self, delay: int) -> None:
        """Forget the weights, which belong to another delay, and keep the counts."""
        assert self.limits is not None
        kept = {name: self.scalars[name] for name in (*COUNTS, "faulted", "clean_from")} | {"delay": delay}
        self.memory = None
        self.tracker = None
        self._constrain(self.limits)
        for name, value in kept.items():
            self.scalars[name] = value
        self._prepare(self._layout.channels, False)

    def _prepare(self, channels: int, complex_signals: bool) -> None:
        """Make whatever is missing for signals of this kind."""
        settings = self.settings
        if self.memory is None:
            delay = LONGEST_DELAY if settings.delay == "auto" else settings.delay
            span = max(delay + self._taps_each(channels) - 1, settings.feedback)
            self._line = np.zeros((span, channels + 1))
        elif channels != self._line.shape[1] - 1:
            raise InputError(f"u has {channels} channels, and it had {self._line.shape[1] - 1} before.")
        if settings.guarantee and (complex_signals or is_complex(self.constraints) or self._layout.size > MOST_WEIGHTS):
            raise InputError(f"guarantee takes real signals and at most {MOST_WEIGHTS} weights. Leave it out.")
        if complex_signals and not np.iscomplexobj(self._line):
            self._line = self._line.astype(complex)
            self.limits = None
            self.tracker = None
        if self.limits is None:
            kind = complex if np.iscomplexobj(self._line) or is_complex(self.constraints) else float
            self._line = self._line.astype(kind)
            names = [f"w{j}" for j in range(self._layout.size)]
            self.limits = weight_constraints(self.constraints, names, kind is complex)
            self._constrain(self.limits)
        if self._scratch is None and self.memory is not None:
            self._scratch = Scratch.of(self.memory, self._line.dtype)
        self._add_parts()

    def _add_parts(self) -> None:
        settings = self.settings
        layout = self._layout
        if not self.tracker and settings.gamma is None and self.scalars["tracks"]:
            for kind in _TRACKERS:
                if kind.suits(layout):
                    self.tracker = kind(layout, np.conj(self.weights), settings.gate)
                    break
        searches = self.warns and isinstance(self.tracker, FrequencyDomainKalman) and not self.scalars["searched"]
        if not self._finder and (searches or settings.delay == "auto"):
            self._finder = DelayFinder()
        if not self.feasible_set and settings.guarantee and settings.bound:
            self.feasible_set = FeasibleSet(layout.size, settings.bound, settings.drift)

    def _constrain(self, limits: WeightConstraints) -> None:
        """Bring the memory under these constraints, or make it if there is none."""
        settings = self.settings
        window = settings.window or int(self.scalars["window"])
        if not window:
            beside_kalman = self.memory is None and settings.gamma is None and FrequencyDomainKalman.suits(self._layout)
            window = default_window(len(limits.centre), beside_kalman)
        self.memory = under_constraints(self.memory, limits, window)
        self._scratch = None

    def _parts(self) -> dict[str, Tracker | DelayFinder | FeasibleSet]:
        """Those that have a `state`, by the names under which it is stored."""
        parts: dict[str, Tracker | DelayFinder | FeasibleSet] = {}
        if self.tracker:
            parts[self.tracker.name] = self.tracker
        if self._finder:
            parts["delay"] = self._finder
        if self.feasible_set:
            parts["set"] = self.feasible_set
        return parts

    def state(self) -> dict[str, Any]:
        """Copies of all that changes, as plain arrays and numbers."""
        assert self.memory is not None
        parts = {name: deepcopy(part.state) for name, part in self._parts().items()}
        return stored_state(self._line, self.memory, parts)

    def restore(self, state: dict[str, Any]) -> None:
        """The constraints may differ from those of the filter that saved `state`."""
        self._line = state["line"]
        self.memory = restored_memory(state)
        limits = self.limits
        if limits and limits.centre.shape == self.memory.h.shape and limits.centre.dtype == self._line.dtype:
            self._constrain(limits)
        else:
            self.limits = None
        self.tracker = None
        self.feasible_set = None
        self._finder = None
        self._prepare(self._line.shape[1] - 1, False)
        for name, part in self._parts().items():
            saved = state.get("parts", {}).get(name, part.state)
            # What followed from another bound is no longer guaranteed.
            if np.array_equal(saved.get("assumed", 0), part.state.get("assumed", 0)):
                part.state = deepcopy(saved)
