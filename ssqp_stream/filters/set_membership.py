"""The set-membership filter."""

import math
import warnings
from copy import deepcopy
from typing import Any, Literal

import numpy as np

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.errors import InputError
from ssqp_stream.filters import loop
from ssqp_stream.filters.constraints import WeightConstraints, is_complex, weight_constraints
from ssqp_stream.filters.delay import FRAME, LONGEST_DELAY, DelayFinder
from ssqp_stream.filters.detection import RECENT, SCALARS, trusts_held
from ssqp_stream.filters.intervals import MOST_WEIGHTS, FeasibleSet
from ssqp_stream.filters.kalman import FrequencyDomainKalman
from ssqp_stream.filters.least_squares import LeastSquaresBank
from ssqp_stream.filters.selection import prefers_tracker, select
from ssqp_stream.filters.settings import FilterSettings
from ssqp_stream.filters.tracker import OFFSET, Layout, Samples, Tracker
from ssqp_stream.storage.pickles import Versioned

# The first that suits the regressor is used.
_TRACKERS = (LeastSquaresBank, FrequencyDomainKalman)
# Without delay = "auto", an echo beyond the taps is looked for in this many frames.
_SEARCHED_FRAMES = 64
_COUNTS = ("samples", "updates", "gated", "skipped", "faults")


class SetMembershipFilter(Versioned):
    """An adaptive filter ŷ = wᴴx that changes only when a sample breaks |d − ŷ| ≤ bound.

    It then changes as little as keeps the last `window` errors within the bound. Unless `gamma` is given, least
    squares or a Kalman filter runs beside that step, and `statistics["mechanism"]` says which makes the output.

    Parameters
    ----------
    taps : int
        Samples of each input channel in x. With 1, or with one column of input a tap, the input's rows are x itself.
    bound : float, optional
        The largest error that is taken for noise. By default it is estimated.
    window : int, optional
        Samples that an update keeps within the bound. By default four a weight, up to 256, and fewer if long.
    delay : int or "auto", default 0
        Samples before the first tap. "auto" finds an echo that is up to 28,672 samples late.
    feedback : int, default 0
        Past desired samples in x, for ARX models.
    gate : bool, default True
        Whether to keep outliers and double talk out of the weights.
    gamma : float, optional
        The price of exceeding the bound. It is automatic by default, and `math.inf` makes the bound hard.
    constraints : list, optional
        `CoefficientBounds`, `LinearBound` and `NormBound`, which the weights always satisfy.
    guarantee : bool, default False
        Whether to keep `intervals` that contain the true weights, and count `faults`. It needs `bound`.
    drift : float, default 0
        With `guarantee`, the most that any true weight changes from one sample to the next.

    Examples
    --------
    >>> import numpy as np, ssqp_stream as ssqp
    >>> u = np.random.default_rng(0).standard_normal(500)
    >>> f = ssqp.SetMembershipFilter(taps=3, bound=1e-6)
    >>> output, error = f.process(u, np.convolve(u, [1.0, -0.5, 0.25])[:500])
    >>> f.weights.round(4)
    array([ 1.  , -0.5 ,  0.25])
    """

    def __init__(
        self,
        taps: int,
        bound: float | None = None,
        window: int | None = None,
        *,
        delay: int | Literal["auto"] = 0,
        feedback: int = 0,
        gate: bool = True,
        gamma: float | None = None,
        constraints: Any = (),
        guarantee: bool = False,
        drift: float = 0.0,
    ) -> None:
        given = {"taps": taps, "bound": bound, "window": window, "delay": delay, "feedback": feedback}
        self._settings = FilterSettings.parse(
            given | {"gate": gate, "gamma": gamma, "guarantee": guarantee, "drift": drift}, "The filter"
        )
        self._constraints = constraints
        self._memory: loop.FilterState | None = None
        self._line = np.empty((0, 0))  # the last samples of each channel, and of the desired signal
        self._limits: WeightConstraints | None = None
        self._scratch: tuple[Array, ...] = ()
        self._tracker: Tracker | None = None
        self._finder: DelayFinder | None = None
        self._set: FeasibleSet | None = None
        self._warns = True  # of an echo beyond the taps, which takes about a megabyte to look for

    def _export(self) -> dict[str, Any]:
        state = None if self._memory is None else self._state()
        return {"settings": self._settings.model_dump(), "constraints": self._constraints, "state": state}

    def _import(self, state: dict[str, Any]) -> None:
        SetMembershipFilter.__init__(self, **state["settings"], constraints=state["constraints"])
        if state["state"]:
            self._restore(deepcopy(state["state"]))

    def _migrate(self, attributes: dict[str, Any]) -> dict[str, Any]:
        self._tracker = self._finder = self._set = None
        memory = attributes["_memory"]
        self._line = attributes["_line"]
        self._memory = memory and loop.FilterState(*memory.items)
        settings = vars(attributes["_shape"])["__dict__"]
        return {"settings": settings, "constraints": attributes["_constraints"], "state": memory and self._state()}

    @property
    def _scalars(self) -> Any:
        return np.zeros((), SCALARS) if self._memory is None else self._memory.scalars[0]

    @property
    def _chosen(self) -> Tracker | None:
        """The tracker, if it makes the next output."""
        own = self._tracker
        offered = own and self._limits and own.is_offered(self._limits)
        return own if own and offered and prefers_tracker(self._scalars, own.competes) else None

    @property
    def weights(self) -> Array:
        """Those that make the next output."""
        if self._memory is None:
            return np.zeros(self._settings.taps + self._settings.feedback)
        if tracker := self._chosen:
            return np.conj(tracker.state["h"])
        h = self._memory.held if trusts_held(self._scalars) else self._memory.h
        return np.conj(self._limits.clipped(h) if self._limits else h)

    @property
    def bound(self) -> float | None:
        """The bound in use."""
        return self._settings.bound if self._memory is None else float(self._scalars["bound"])

    @property
    def intervals(self) -> Array:
        """With `guarantee`, the least and the greatest value of each true weight at the last sample."""
        if not self._settings.guarantee:
            raise AttributeError("A filter has intervals only with guarantee=True and a bound.")
        if self._set is None:
            return np.tile([-np.inf, np.inf], (len(self.weights), 1))
        return self._set.intervals(self._scalars["samples"] - 1)

    @property
    def statistics(self) -> dict[str, Any]:
        """Counts of `samples`, `updates`, `gated` outliers, `skipped` gaps and `faults`; the sample of the
        `last_fault`; the recent `update_rate` and RMS `error`; the `bound` in use, and whether the one given is
        `too_tight` for the noise; the `mechanism` that makes the output; the desired signal's `offset`; the `delay` in
        use, and the lag of a `missed_echo` beyond the taps."""
        s = self._scalars
        given = self._settings.bound
        tracker = self._tracker
        chosen = self._chosen
        breached = given is not None and given < 2 * s["noise"] and s["taken"] > 4 * len(self.weights)
        return {name: int(s[name]) for name in _COUNTS} | {
            "last_fault": int(s["faulted"]) - 1 if s["faults"] else None,
            "update_rate": float(s["rate"]),
            "error": math.sqrt(s["output_error"] if tracker and s["output_error"] else s["error"]),
            "bound": self.bound,
            "too_tight": bool(breached if self._settings.gamma == math.inf else s["widened"]),
            "mechanism": chosen.name if chosen else "set_membership",
            "offset": float(abs(own) if np.iscomplexobj(own := tracker.state["offset"][OFFSET]) else own)
            if tracker
            else 0.0,
            "delay": self._delay,
            "missed_echo": int(s["missed"]) - 1 if s["missed"] else None,
        }

    def process(self, u: Any, d: Any) -> tuple[Array, Array]:
        """The output and the error d − output, each before its sample is learnt. Any chunking gives the same.

        `u` is (n,) or (n, channels). Integer PCM is scaled to ±1. A NaN counts as silence, and teaches nothing.
        """
        inputs = _signal(u, "u")
        desired = _signal(d, "d")
        if desired.shape[1] != 1:
            raise InputError(f"d has shape {np.shape(d)}; it must be one signal.")
        if len(inputs) != len(desired):
            count = min(len(inputs), len(desired))
            warnings.warn(
                f"u has {len(inputs)} samples and d has {len(desired)}. The first {count} are used.", stacklevel=2
            )
            inputs = inputs[:count]
            desired = desired[:count]
        self._prepare(inputs.shape[1], np.iscomplexobj(inputs) or np.iscomplexobj(desired))
        samples = np.hstack([inputs, desired]).astype(self._line.dtype, copy=False)
        if (missing := ~(np.abs(samples) < HUGE)).any():
            samples[missing] = 0
        output = np.empty(len(samples), samples.dtype)
        done = 0
        while done < len(samples):
            before = int(self._scalars["samples"]) % FRAME
            part = slice(done, done := min(len(samples), done + FRAME - before) if self._finder else len(samples))
            self._advance(samples[part], missing[part], output[part])
            if self._finder:
                self._finder.take(samples[part, 0], samples[part, -1], before)
                if not self._scalars["samples"] % FRAME:
                    self._look_for_echo(self._finder)
        return output, np.where(missing[:, -1], 0, samples[:, -1] - output)

    def _advance(self, samples: Array, missing: Array, output: Array) -> None:
        assert self._memory is not None
        assert self._limits is not None
        settings = self._settings
        limits = self._limits
        tracker = self._tracker
        first = len(self._line)
        signals = np.concatenate([self._line, samples])
        target = samples[:, -1].copy()
        gaps = np.zeros(len(samples), np.int64)
        if missing.any():
            gaps = np.maximum(2 * missing[:, :-1].any(axis=1), (1 + bool(settings.feedback)) * missing[:, -1])
        span = max(self._delay + self._layout.taps - 1, settings.feedback)
        other = target[:0]
        given = Samples(
            signals, first, self._offsets(), target, self._usable(gaps, span) if tracker or self._set else gaps
        )
        if self._set:
            self._narrow(self._set, given, span)
        if tracker:
            other = np.empty_like(target)
            offsets = np.empty_like(target)
            tracker.run(given, limits, other, offsets)
            target = target - offsets
        bound, gamma = (math.nan if value is None else value for value in (settings.bound, settings.gamma))
        alarms = gamma == math.inf and settings.window != 1 and not (self._set or math.isnan(bound))
        tuning = loop.Tuning(
            bound, gamma, settings.gate, limits.norm, span, alarms, bool(tracker and not tracker.competes)
        )
        loop.run(
            signals, first, given.offsets, target, gaps, tuning,
            self._memory, limits.ends, limits.centre, *self._scratch, other, output,
        )  # fmt: skip
        if tracker:
            select(self._memory.scalars, target, given.usable, other, tracker.competes, settings.gate, output)
        self._line = signals[len(samples) :].copy()

    def _usable(self, gaps: Array, span: int) -> Array:
        """Which of the next samples have no gap, in themselves or in their regressors."""
        seen = self._scalars["samples"] + 1 + np.arange(len(gaps))
        clean_from = self._scalars["clean_from"]
        ends = np.maximum.accumulate(np.where(gaps > 1, seen + span + 1, clean_from))
        return np.asarray((gaps == 0) & (seen >= ends))

    def _narrow(self, feasible: FeasibleSet, given: Samples, span: int) -> None:
        """The signals may have begun before the first sample, so regressors that reach back past it are not used."""
        s = self._scalars
        places = np.flatnonzero(given.usable & (s["samples"] + np.arange(len(given.usable)) >= span))
        for own in np.array_split(places, len(places) // FRAME + 1):
            X = given.signals.ravel()[(given.first + own[:, None]) * given.signals.shape[1] + given.offsets]
            for fault in feasible.take(np.column_stack([s["samples"] + own, given.desired[own], X])):
                s["faults"], s["faulted"] = s["faults"] + 1, fault + 1

    def _look_for_echo(self, finder: DelayFinder) -> None:
        s = self._scalars
        taps = self._layout.taps
        automatic = self._settings.delay == "auto"
        found = None if (cancelled := s["unexplained"] < 0.25 * s["power"]) and not automatic else finder.look(taps)
        if automatic:
            # The echo's tail needs most of the taps. A periodic input has peaks at other lags, which are no better.
            if (
                found
                and found[1] != self._delay
                and s["score"] > 0.01 * s["power"]
                and not 0 <= found[0] - self._delay < taps * (1 if cancelled else 0.5)
            ):
                self._start_again(found[1])
            return
        if found and not 0 <= found[0] - self._delay < taps:
            s["missed"] = found[0] + 1
            warnings.warn(missed_echo(found[0]), stacklevel=3)
        if cancelled or s["missed"] or s["samples"] >= _SEARCHED_FRAMES * FRAME:
            s["searched"] = 1
            self._finder = None

    def _start_again(self, delay: int) -> None:
        assert self._limits is not None
        kept = {name: self._scalars[name] for name in (*_COUNTS, "faulted", "clean_from")} | {"delay": delay}
        self._memory = None
        self._tracker = None
        self._scratch = ()
        self._memory = self._with(self._limits)
        for name, value in kept.items():
            self._scalars[name] = value
        self._prepare(self._layout.channels, False)

    def _parts(self) -> dict[str, Tracker | DelayFinder | FeasibleSet]:
        parts = {self._tracker.name if self._tracker else "": self._tracker, "delay": self._finder, "set": self._set}
        return {name: own for name, own in parts.items() if own}

    def _state(self) -> dict[str, Any]:
        """Copies of all that changes, as plain arrays and numbers."""
        assert self._memory is not None
        arrays = {name: value.copy() for name, value in self._memory._asdict().items()}
        scalars = arrays.pop("scalars")[0]
        return {
            "line": self._line,
            "arrays": arrays,
            "scalars": dict(zip(scalars.dtype.names, scalars.item(), strict=True)),
            "parts": {name: deepcopy(own.state) for name, own in self._parts().items()},
        }

    def _restore(self, state: dict[str, Any]) -> None:
        """The constraints may differ from those of the filter that saved `state`."""
        scalars = np.array([tuple(state["scalars"].get(name, 0) for name in SCALARS.names or ())], SCALARS)
        self._line = state["line"]
        self._memory = loop.FilterState(**state["arrays"], scalars=scalars)
        if (
            self._limits is None
            or self._limits.centre.shape != self._memory.h.shape
            or self._limits.centre.dtype != self._line.dtype
        ):
            self._limits = None
        else:
            self._memory = self._with(self._limits)
            self._scratch = ()
        self._tracker = self._finder = self._set = None
        self._prepare(self._line.shape[1] - 1, False)
        for name, own in self._parts().items():
            saved = state.get("parts", {}).get(name, own.state)
            # What followed from another bound is no longer guaranteed.
            if np.array_equal(saved.get("assumed", 0), own.state.get("assumed", 0)):
                own.state = deepcopy(saved)

    def _taps_each(self, channels: int) -> int:
        return 1 if channels == self._settings.taps and channels > 1 else self._settings.taps

    @property
    def _layout(self) -> Layout:
        return Layout(channels := self._line.shape[1] - 1, self._taps_each(channels), self._settings.feedback)

    @property
    def _delay(self) -> int:
        return int(self._scalars["delay"]) if self._settings.delay == "auto" else self._settings.delay

    def _offsets(self) -> Array:
        width = self._line.shape[1]
        settings = self._settings
        lags = self._delay + np.arange(self._taps_each(width - 1))
        own = (np.arange(width - 1)[:, None] - lags * width).ravel()
        return np.append(own, width - 1 - width * np.arange(1, settings.feedback + 1))

    def _prepare(self, channels: int, complex_signals: bool) -> None:
        settings = self._settings
        if self._memory is None:
            delay = LONGEST_DELAY if settings.delay == "auto" else settings.delay
            self._line = np.zeros((max(delay + self._taps_each(channels) - 1, settings.feedback), channels + 1))
        elif channels != self._line.shape[1] - 1:
            raise InputError(f"u has {channels} channels, and it had {self._line.shape[1] - 1} before.")
        if settings.guarantee and (
            complex_signals or is_complex(self._constraints) or self._layout.size > MOST_WEIGHTS
        ):
            raise InputError(f"guarantee takes real signals and at most {MOST_WEIGHTS} weights. Leave it out.")
        if complex_signals and not np.iscomplexobj(self._line):
            self._line = self._line.astype(complex)
            self._limits = None
            self._tracker = None
        if self._limits is None:
            kind = complex if np.iscomplexobj(self._line) or is_complex(self._constraints) else float
            self._line, size = self._line.astype(kind), len(self._offsets())
            self._limits = weight_constraints(self._constraints, [f"w{j}" for j in range(size)], kind is complex)
            self._memory = self._with(self._limits)
            self._scratch = ()
        if not self._scratch and self._memory is not None:
            count = len(self._memory.rows)
            most = min(len(self._memory.rows), 2 * len(self._memory.h) + 64) + 2
            self._scratch = np.zeros((count, count), self._line.dtype), np.full(count, -1), np.zeros((most, most))
        self._add_parts()

    def _add_parts(self) -> None:
        settings = self._settings
        layout = self._layout
        if not self._tracker and settings.gamma is None and self._scalars["tracks"]:
            kind = next((own for own in _TRACKERS if own.suits(layout)), None)
            self._tracker = kind and kind(layout, np.conj(self.weights), settings.gate)
        searches = self._warns and isinstance(self._tracker, FrequencyDomainKalman) and not self._scalars["searched"]
        if not self._finder and (searches or settings.delay == "auto"):
            self._finder = DelayFinder()
        if not self._set and settings.guarantee and settings.bound:
            self._set = FeasibleSet(layout.size, settings.bound, settings.drift)

    def _window(self, size: int) -> int:
        """Four rows a weight. An update reads them all, so a long filter gets few, and fewer beside a Kalman filter."""
        if given := self._settings.window or int(self._scalars["window"]):
            return given
        tracked = self._memory is None and self._settings.gamma is None and FrequencyDomainKalman.suits(self._layout)
        return (
            max(4, 6144 // size) if tracked and size > 512 else min(max(min(4 * size, (1 << 22) // size**2), 16), 256)
        )

    def _with(self, limits: WeightConstraints) -> loop.FilterState:
        """The memory under these constraints. Weights that break them are moved within them; the window is kept."""
        size = len(limits.centre)
        kind = limits.centre.dtype
        old = self._memory
        window = self._window(size)
        rows = np.vstack([np.zeros((window, size), kind), limits.rows])
        new = loop.FilterState(
            limits.centre.copy(), limits.centre.copy(), rows, np.zeros(len(rows), kind), np.arange(len(rows)) >= window,
            np.zeros(len(rows), np.int64), np.zeros(RECENT), np.zeros(1, SCALARS),
        )  # fmt: skip
        if old is None:
            new.scalars["tracks"] = 1
            new.scalars["window"] = window
            return new
        for mine, earlier in zip(new[2:6], old[2:6], strict=True):
            mine[:window] = earlier[:window]
        new.h[:], new.held[:] = (limits.nearest(h.astype(kind)) for h in old[:2])
        return new._replace(recent=old.recent.copy(), scalars=old.scalars.copy())


def missed_echo(lag: int) -> str:
    return f'The echo comes {lag:,} samples late, outside the taps. Set delay to "auto", or to a little less.'


def _signal(given: Any, name: str) -> Array:
    """As (n, channels) of floats or complex numbers."""
    values = np.atleast_1d(np.asarray(given))
    if values.dtype.kind not in "biufc" or values.ndim > 2 or 0 in values.shape[1:]:
        raise InputError(f"{name} must be numbers, of shape (n,) or (n, channels).")
    # Python's own integers arrive as 64 bits, and are not PCM.
    if values.dtype.kind in "iu" and values.dtype.itemsize < 8:
        half = 2.0 ** (8 * values.dtype.itemsize - 1)
        values = values / half - (values.dtype.kind == "u")
    values = values.astype(complex if values.dtype.kind == "c" else float, copy=False)
    return values[:, None] if values.ndim == 1 else values
