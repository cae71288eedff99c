"""Runs a filter's parts over its samples: the step, a tracker, the guaranteed set and the search for a late echo."""

import math
import warnings
from copy import deepcopy
from typing import Any

import numpy as np

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.errors import InputError
from ssqp_stream.filters.alarm.feasible_set import MOST_WEIGHTS, FeasibleSet
from ssqp_stream.filters.alarm.outliers import TolerantSet
from ssqp_stream.filters.constraints import WeightConstraints, is_complex, weight_constraints
from ssqp_stream.filters.delay import FRAME, LONGEST_DELAY, DelayFinder, missed_echo
from ssqp_stream.filters.settings import FilterSettings
from ssqp_stream.filters.signals import find_gaps, regressor_offsets, usable_samples
from ssqp_stream.filters.spikes import SpikeScreen
from ssqp_stream.filters.step import loop
from ssqp_stream.filters.step.detection import SCALARS, trusts_held
from ssqp_stream.filters.step.memory import Scratch, default_window, restored_memory, stored_state, under_constraints
from ssqp_stream.filters.trackers.base import SHORT, Layout, Samples, Tracker
from ssqp_stream.filters.trackers.block_least_squares import BlockLeastSquares
from ssqp_stream.filters.trackers.kalman import FrequencyDomainKalman
from ssqp_stream.filters.trackers.least_squares import LeastSquaresBank
from ssqp_stream.filters.trackers.selection import Rules, adds_echo, prefers_tracker, select

# The first that suits the regressor is used.
_TRACKERS = (LeastSquaresBank, FrequencyDomainKalman, BlockLeastSquares)
# An input sample is wild at this many times the recent peak. A short filter soon recovers from any that is smaller.
_WILD = 30.0
_WILD_IF_SHORT = 1e5
# Without delay = "auto", an echo beyond the taps is looked for in this many frames.
_SEARCHED_FRAMES = 64
# The scalars that count samples over a filter's whole life.
COUNTS = ("samples", "updates", "gated", "skipped", "faults")
Part = Tracker | DelayFinder | FeasibleSet | TolerantSet | SpikeScreen


class Pipeline:
    """The parts are made when the first samples show how many channels there are, and whether they are complex."""

    def __init__(self, settings: FilterSettings, constraints: Any) -> None:
        self.settings = settings
        self.constraints = constraints
        self.memory: loop.FilterState | None = None
        self.limits: WeightConstraints | None = None
        self.tracker: Tracker | None = None
        self.feasible_set: FeasibleSet | TolerantSet | None = None
        self.new_faults: list[int] = []  # the samples of those that the last call of `process` found
        self.warns = True  # of an echo beyond the taps, which takes about a megabyte to look for
        self._line = np.empty((0, 0))  # the last samples of each channel, and of the desired signal
        self._scratch: Scratch | None = None
        self._finder: DelayFinder | None = None
        self._screen: SpikeScreen | None = None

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
    def is_muted(self) -> bool:
        """Whether the next output is 0, since the weights would add echo."""
        return self._mutes and adds_echo(self.scalars, self.chosen_tracker is not None)

    @property
    def _mutes(self) -> bool:
        """Weights of 0 must satisfy the constraints."""
        return bool(self.tracker and self.limits and self._layout.size > SHORT and not self.limits.centre.any())

    @property
    def weights(self) -> Array:
        """Those that make the next output."""
        if self.memory is None:
            return np.zeros(self.settings.layout(1 if self.settings.lags is not False else self.settings.taps).size)
        if self.is_muted:
            return np.zeros_like(self.memory.h)
        if tracker := self.chosen_tracker:
            return np.conj(tracker.state["h"])
        h = self.memory.held if trusts_held(self.scalars) else self.memory.h
        return np.conj(self.limits.clipped(h) if self.limits else h)

    @property
    def delay(self) -> int:
        return int(self.scalars["delay"]) if self.settings.delay == "auto" else self.settings.delay

    @property
    def _layout(self) -> Layout:
        return self.settings.layout(self._line.shape[1] - 1)

    def process(self, inputs: Array, desired: Array) -> tuple[Array, Array]:
        """The output and the error of each sample. `inputs` is (n, channels), and `desired` is (n, 1)."""
        self._prepare(inputs.shape[1], np.iscomplexobj(inputs) or np.iscomplexobj(desired))
        samples = np.hstack([inputs, desired]).astype(self._line.dtype, copy=False)
        missing = ~(np.abs(samples) < HUGE)
        restarts = self._screen.mark(samples, missing) if self._screen else []
        if missing.any():
            samples[missing] = 0
        output = np.empty(len(samples), samples.dtype)
        self.new_faults = []
        done = 0
        while done < len(samples):
            if done in restarts:
                self._start_again(self.delay)
            # The search for an echo may change the delay at the end of each frame.
            in_frame = int(self.scalars["samples"]) % FRAME
            stop = min(len(samples), done + FRAME - in_frame) if self._finder else len(samples)
            stop = min([stop, *(place for place in restarts if place > done)])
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
        with_ones = np.column_stack([signals, np.ones(len(signals))]) if layout.intercept else signals
        given = Samples(with_ones, len(self._line), regressor_offsets(layout, delay), target, usable)
        faults = int(self.scalars["faults"])

        if self.feasible_set:
            self._narrow(self.feasible_set, given, span)
        tracked = target[:0]
        if tracker:
            tracked = np.empty_like(target)
            offsets = np.empty_like(target)
            tracker.run(given, limits, tracked, offsets)
            target = target - offsets
        loop.run(
            given.signals,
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
            rules = Rules(tracker.competes, settings.gate, self._mutes)
            select(self.memory.scalars, target, usable, tracked, rules, output)
        if not self.feasible_set and self.scalars["faults"] > faults:
            self.new_faults.append(int(self.scalars["faulted"]) - 1)
        self._line = signals[len(samples) :].copy()

    def _tuning(self, limits: WeightConstraints, span: int) -> loop.Tuning:
        settings = self.settings
        bound = math.nan if settings.bound is None else settings.bound
        gamma = math.nan if settings.gamma is None else settings.gamma
        alarms = gamma == math.inf and settings.window != 1 and not (self.feasible_set or math.isnan(bound))
        reserve = bool(self.tracker and not self.tracker.competes)
        noisy_from = self._layout.channels * self._layout.taps
        noisy_to = noisy_from + (settings.feedback if settings.guarantee else 0)
        return loop.Tuning(bound, gamma, settings.gate, limits.norm, span, alarms, reserve, noisy_from, noisy_to)

    def _narrow(self, feasible: FeasibleSet | TolerantSet, given: Samples, span: int) -> None:
        """The signals may have begun before the first sample, so regressors that reach back past it are not used."""
        s = self.scalars
        numbers = s["samples"] + np.arange(len(given.usable))
        places = np.flatnonzero(given.usable & (numbers >= span))
        for batch in np.array_split(places, len(places) // FRAME + 1):
            slabs = np.column_stack([numbers[batch], given.desired[batch], given.regressors(batch)])
            for fault in feasible.take(slabs):
                s["faults"] += 1
                s["faulted"] = fault + 1
                self.new_faults.append(fault)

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
        """Forget the weights, which belong to another delay or to a wild sample, and keep the counts."""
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
            span = max(delay + settings.layout(channels).taps - 1, settings.feedback)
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
            self.limits = weight_constraints(self.constraints, self._layout.names, kind is complex)
            self._constrain(self.limits)
        if self._scratch is None and self.memory is not None:
            self._scratch = Scratch.of(self.memory, self._line.dtype)
        self._add_parts()

    def _tracker_kind(self) -> type[Tracker] | None:
        """There is none if `gamma` is given, or if a long filter's settings are those of SM-NLMS, which is cheap."""
        settings = self.settings
        layout = self._layout
        is_cheap = settings.window == 1 and settings.bound is not None and layout.size > SHORT
        if settings.gamma is not None or is_cheap:
            return None
        return next((kind for kind in _TRACKERS if kind.suits(layout)), None)

    def _add_parts(self) -> None:
        settings = self.settings
        layout = self._layout
        s = self.scalars
        if not self.tracker and s["tracks"] and (kind := self._tracker_kind()):
            self.tracker = kind(layout, np.conj(self.weights), settings.gate)
        may_be_echo = self.tracker and layout.may_be_echo
        if not self._finder and ((self.warns and may_be_echo and not s["searched"]) or settings.delay == "auto"):
            self._finder = DelayFinder()
        if not self._screen and settings.gate:
            wild = _WILD if layout.size > SHORT else _WILD_IF_SHORT
            self._screen = SpikeScreen(layout.channels, wild, is_new=not s["samples"])
        if not self.feasible_set and settings.guarantee and settings.bound:
            if settings.outliers:
                self.feasible_set = TolerantSet(layout, settings.bound, settings)
            else:
                self.feasible_set = FeasibleSet(layout, settings.bound, settings.drift)

    def _constrain(self, limits: WeightConstraints) -> None:
        """Bring the memory under these constraints, or make it if there is none."""
        settings = self.settings
        window = settings.window or int(self.scalars["window"])
        if not window:
            beside_kalman = self.memory is None and settings.gamma is None and self._layout.is_delay_line
            window = default_window(len(limits.centre), beside_kalman)
        self.memory = under_constraints(self.memory, limits, window)
        self._scratch = None

    def _parts(self) -> dict[str, Part]:
        """Those that have a `state`, by the names under which it is stored."""
        parts: dict[str, Part] = {}
        if self.tracker:
            parts[self.tracker.name] = self.tracker
        if self._finder:
            parts["delay"] = self._finder
        if self.feasible_set:
            parts["set"] = self.feasible_set
        if self._screen:
            parts["spikes"] = self._screen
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
        self._screen = None
        stored = state.get("parts", {})
        # A stored tracker goes on, even if a new filter would get another.
        for kind in _TRACKERS:
            if kind.name in stored and self.settings.gamma is None:
                self.tracker = kind(self._layout, self.memory.h, self.settings.gate)
        self._prepare(self._line.shape[1] - 1, False)
        for name, part in self._parts().items():
            saved = stored.get(name, part.state)
            # What followed from another bound is no longer guaranteed.
            if np.array_equal(saved.get("assumed", 0), part.state.get("assumed", 0)):
                part.state = part.state | deepcopy(saved)
