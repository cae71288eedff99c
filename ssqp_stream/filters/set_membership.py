"""The set-membership filter."""

import math
import warnings
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.filters import loop
from ssqp_stream.filters.judging import RECENT, SCALARS, trusts_held
from ssqp_stream.filters.shape import Shape
from ssqp_stream.filters.standing import Standing, is_complex, standing
from ssqp_stream.problem.rows import HUGE


class SetMembershipFilter:
    """An adaptive filter ŷ = wᴴx that changes only when an error passes `bound`, and then as little as keeps the
    last `window` errors within it.

    x holds `taps` samples of each input channel, from `delay` samples ago, then the last `feedback` desired
    samples. With `taps=1`, or with one column of input a tap, the input's rows are the regressors themselves.
    `bound` is estimated from the noise if left out. `gate` keeps outliers and double talk out of the weights.
    `gamma` is the price of exceeding the bound; `math.inf` makes it hard. `constraints` may hold
    CoefficientBounds, LinearBound and NormBound.

    >>> u = np.random.default_rng(0).standard_normal(500)
    >>> f = SetMembershipFilter(taps=3, bound=1e-6)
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
        delay: int = 0,
        feedback: int = 0,
        gate: bool = True,
        gamma: float | None = None,
        constraints: Any = (),
    ) -> None:
        given = {"taps": taps, "bound": bound, "window": window, "delay": delay, "feedback": feedback}
        self._shape = Shape.parse(given | {"gate": gate, "gamma": gamma}, "The filter")
        self._constraints = constraints
        self._memory: loop.Memory | None = None
        self._line = np.empty((0, 0))  # the last samples of each channel, and of the desired signal
        self._standing: Standing | None = None
        self._scratch: tuple[Array, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scratch": ()}

    @property
    def weights(self) -> Array:
        """Those that make the output: an average while the errors are calm, kept through double talk."""
        if self._memory is None:
            return np.zeros(self._shape.taps + self._shape.feedback)
        h = self._memory.held if trusts_held(self._memory.scalars[0]) else self._memory.h
        return np.conj(self._standing.clipped(h) if self._standing else h)

    @property
    def bound(self) -> float | None:
        """The bound in use."""
        return self._shape.bound if self._memory is None else float(self._memory.scalars["bound"][0])

    @property
    def statistics(self) -> dict[str, Any]:
        """Counts of `samples`, `updates`, `gated` outliers and `skipped` gaps; the recent `update_rate` and RMS
        `error`; the `bound` in use, and whether the one given is `too_tight` for the noise."""
        s = np.zeros((), SCALARS) if self._memory is None else self._memory.scalars[0]
        given = self._shape.bound
        return {name: int(s[name]) for name in ("samples", "updates", "gated", "skipped")} | {
            "update_rate": float(s["rate"]),
            "error": math.sqrt(s["error"]),
            "bound": self.bound,
            "too_tight": given is not None and bool(given < 2 * s["noise"] and s["taken"] > 4 * len(self.weights)),
        }

    def process(self, u: Any, d: Any) -> tuple[Array, Array]:
        """The output and the error d − output, each before its sample is learnt. Any chunking gives the same.

        `u` is (n,) or (n, channels). Integer PCM is scaled to ±1. A NaN counts as silence, and teaches nothing.
        """
        inputs, desired = _signal(u, "u"), _signal(d, "d")
        if desired.shape[1] != 1:
            raise InputError(f"d has shape {np.shape(d)}; it must be one signal.")
        if len(inputs) != len(desired):
            count = min(len(inputs), len(desired))
            warnings.warn(
                f"u has {len(inputs)} samples and d has {len(desired)}. The first {count} are used.", stacklevel=2
            )
            inputs, desired = inputs[:count], desired[:count]
        self._prepare(inputs.shape[1], np.iscomplexobj(inputs) or np.iscomplexobj(desired))
        assert self._memory is not None
        assert self._standing is not None
        shape, limits, span = self._shape, self._standing, len(self._line)
        signals = np.concatenate([self._line, np.hstack([inputs, desired])])
        missing = ~(np.abs(signals[span:]) < HUGE)
        gaps = np.zeros(len(desired), np.int64)
        if missing.any():
            signals[span:][missing] = 0
            gaps = np.maximum(2 * missing[:, :-1].any(axis=1), (1 + bool(shape.feedback)) * missing[:, -1])
        target, output = signals[span:, -1].copy(), np.empty(len(desired), signals.dtype)
        bound, gamma = (math.nan if value is None else value for value in (shape.bound, shape.gamma))
        loop.run(
            signals, span, self._offsets(), target, gaps, loop.Tuning(bound, gamma, shape.gate, limits.norm, span),
            self._memory, limits.ends, limits.centre, *self._scratch, output,
        )  # fmt: skip
        self._line = signals[len(signals) - span :].copy()
        return output, np.where(missing[:, -1], 0, target - output)

    def _state(self) -> dict[str, Any]:
        """Copies of all that changes, as plain arrays and numbers."""
        assert self._memory is not None
        arrays = {name: value.copy() for name, value in self._memory._asdict().items()}
        scalars = arrays.pop("scalars")[0]
        return {
            "line": self._line,
            "arrays": arrays,
            "scalars": dict(zip(SCALARS.names or (), scalars.item(), strict=True)),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        """The constraints may differ from those of the filter that saved `state`."""
        scalars = np.array([tuple(state["scalars"].get(name, 0) for name in SCALARS.names or ())], SCALARS)
        self._line, self._memory = state["line"], loop.Memory(**state["arrays"], scalars=scalars)
        if (
            self._standing is None
            or self._standing.centre.shape != self._memory.h.shape
            or self._standing.centre.dtype != self._line.dtype
        ):
            self._standing = None
        else:
            self._memory, self._scratch = self._with(self._standing), ()
        self._prepare(self._line.shape[1] - 1, False)

    def _taps_each(self, channels: int) -> int:
        return 1 if channels == self._shape.taps and channels > 1 else self._shape.taps

    def _offsets(self) -> Array:
        width, shape = self._line.shape[1], self._shape
        lags = shape.delay + np.arange(self._taps_each(width - 1))
        own = (np.arange(width - 1)[:, None] - lags * width).ravel()
        return np.append(own, width - 1 - width * np.arange(1, shape.feedback + 1))

    def _prepare(self, channels: int, complex_signals: bool) -> None:
        shape = self._shape
        if self._memory is None:
            self._line = np.zeros((max(shape.delay + self._taps_each(channels) - 1, shape.feedback), channels + 1))
        elif channels != self._line.shape[1] - 1:
            raise InputError(f"u has {channels} channels, and it had {self._line.shape[1] - 1} before.")
        if complex_signals and not np.iscomplexobj(self._line):
            self._line, self._standing = self._line.astype(complex), None
        if self._standing is None:
            kind = complex if np.iscomplexobj(self._line) or is_complex(self._constraints) else float
            self._line, size = self._line.astype(kind), len(self._offsets())
            self._standing = standing(self._constraints, [f"w{j}" for j in range(size)], kind is complex)
            self._memory, self._scratch = self._with(self._standing), ()
        if not self._scratch and self._memory is not None:
            count, most = len(self._memory.rows), min(len(self._memory.rows), 2 * len(self._memory.h) + 64) + 2
            self._scratch = np.zeros((count, count), self._line.dtype), np.full(count, -1), np.zeros((most, most))

    def _with(self, limits: Standing) -> loop.Memory:
        """The memory under these constraints. Weights that break them are replaced; the window is kept."""
        size, kind, old = len(limits.centre), limits.centre.dtype, self._memory
        # Four rows a weight. An update reads the whole window, so a long filter gets a short one.
        window = self._shape.window or int(np.clip(min(4 * size, (1 << 22) // size**2), 16, 256))
        rows = np.vstack([np.zeros((window, size), kind), limits.rows])
        new = loop.Memory(
            limits.centre.copy(), limits.centre.copy(), rows, np.zeros(len(rows), kind), np.arange(len(rows)) >= window,
            np.zeros(len(rows), np.int64), np.zeros(RECENT), np.zeros(1, SCALARS),
        )  # fmt: skip
        if old is None:
            return new
        for mine, earlier in zip(new[2:6], old[2:6], strict=True):
            mine[:window] = earlier[:window]
        if all(limits.program.constraints.hold(limits.over_reals(limits.clipped(h))) for h in old[:2]):
            new.h[:], new.held[:] = old[:2]
        return new._replace(recent=old.recent.copy(), scalars=old.scalars.copy())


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
