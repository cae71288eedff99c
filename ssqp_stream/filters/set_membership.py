"""The public set-membership filter: its parameters, its pickles, and what it reports."""

import math
import warnings
from collections.abc import Iterator
from copy import deepcopy
from typing import Any, Literal

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.filters.constraints import WeightConstraints
from ssqp_stream.filters.pipeline import COUNTS, Pipeline
from ssqp_stream.filters.settings import FilterSettings
from ssqp_stream.filters.signals import as_signal, is_narrow_integer
from ssqp_stream.filters.step.loop import FilterState
from ssqp_stream.filters.step.memory import stored_state
from ssqp_stream.filters.trackers.base import OFFSET
from ssqp_stream.storage.pickles import Versioned


class SetMembershipFilter(Versioned):
    """An adaptive filter ŷ = wᴴx that changes only when a sample breaks |d − ŷ| ≤ bound.

    It then changes as little as keeps the last `window` errors within the bound. Unless `gamma` is given, least
    squares or a Kalman filter runs beside that step, and `statistics["mechanism"]` says which makes the output.

    Parameters
    ----------
    taps : int
        Samples of each input channel in x. With 1, the input's rows are x itself.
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
    outliers : int, default 0
        With `guarantee`, the readings that may break the bound without raising a fault.
    outlier_window : int, default 1000
        The samples after which such a reading is forgotten.
    intercept : bool, default False
        Whether x ends in a constant 1, whose weight is the last.
    lags : bool, optional
        For an input with `taps` columns: whether each gets `taps` weights, or one. By default it gets one, and warns.
    pcm : bool, optional
        Whether integers of under 64 bits are scaled to ±1. By default they are, with a warning if `bound` is given.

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
        outliers: int = 0,
        outlier_window: int = 1000,
        intercept: bool = False,
        lags: bool | None = None,
        pcm: bool | None = None,
    ) -> None:
        given = {
            "taps": taps,
            "bound": bound,
            "window": window,
            "delay": delay,
            "feedback": feedback,
            "gate": gate,
            "gamma": gamma,
            "guarantee": guarantee,
            "drift": drift,
            "outliers": outliers,
            "outlier_window": outlier_window,
            "intercept": intercept,
            "lags": lags,
        }
        self._pcm = pcm
        self._pipeline = Pipeline(FilterSettings.parse(given, "The filter"), constraints)

    def process(self, u: Any, d: Any) -> tuple[Array, Array]:
        """The output and the error d − output, each before its sample is learnt. Any chunking gives the same.

        `u` is (n,) or (n, channels). A NaN counts as silence, and teaches nothing.
        """
        inputs = as_signal(u, "u", self._pcm is not False)
        desired = as_signal(d, "d", self._pcm is not False)
        if desired.shape[1] != 1:
            raise InputError(f"d has shape {np.shape(d)}; it must be one signal.")
        if len(inputs) != len(desired):
            count = min(len(inputs), len(desired))
            warnings.warn(
                f"u has {len(inputs)} samples and d has {len(desired)}. The first {count} are used.", stacklevel=2
            )
            inputs = inputs[:count]
            desired = desired[:count]
        if self._pipeline.memory is None:
            for doubt in self._doubts(inputs.shape[1], np.asarray(d)):
                warnings.warn(doubt, stacklevel=2)
        return self._pipeline.process(inputs, desired)

    def _doubts(self, channels: int, desired: Array) -> Iterator[str]:
        """What has been guessed from the first samples."""
        settings = self._pipeline.settings
        if doubt := settings.doubt(channels):
            yield doubt
        if self._pcm is None and settings.bound is not None and is_narrow_integer(desired):
            yield (
                f"d is {desired.dtype}, so it is scaled to ±1 as PCM, and bound = {settings.bound:g} is on that scale."
                " Set pcm=False if these are readings in the bound's own units, or pcm=True to keep this."
            )

    @property
    def weights(self) -> Array:
        """Those that make the next output."""
        return self._pipeline.weights

    @property
    def bound(self) -> float | None:
        """The bound in use."""
        pipeline = self._pipeline
        return pipeline.settings.bound if pipeline.memory is None else float(pipeline.scalars["bound"])

    @property
    def intervals(self) -> Array:
        """With `guarantee`, the least and the greatest value of each true weight at the last sample."""
        pipeline = self._pipeline
        if not pipeline.settings.guarantee:
            raise AttributeError("A filter has intervals only with guarantee=True and a bound.")
        if pipeline.feasible_set is None:
            return np.tile([-np.inf, np.inf], (len(self.weights), 1))
        return pipeline.feasible_set.intervals(pipeline.scalars["samples"] - 1)

    @property
    def statistics(self) -> dict[str, Any]:
        """Counts of `samples`, `updates`, `gated` outliers, `skipped` gaps and `faults`; the sample of the
        `last_fault`; the recent `update_rate` and RMS `error`; the `bound` in use, and whether the one given is
        `too_tight` for the noise; the `mechanism` that makes the output; the desired signal's `offset`; the `delay` in
        use, and the lag of a `missed_echo` beyond the taps."""
        pipeline = self._pipeline
        s = pipeline.scalars
        chosen = pipeline.chosen_tracker
        mechanism = chosen.name if chosen else "set_membership"
        squared_error = s["output_error"] if pipeline.tracker and s["output_error"] else s["error"]
        return {name: int(s[name]) for name in COUNTS} | {
            "last_fault": int(s["faulted"]) - 1 if s["faults"] else None,
            "update_rate": float(s["rate"]),
            "error": math.sqrt(squared_error),
            "bound": self.bound,
            "too_tight": self._is_too_tight(),
            "mechanism": "none" if pipeline.is_muted else mechanism,
            "offset": self._offset(),
            "delay": pipeline.delay,
            "missed_echo": int(s["missed"]) - 1 if s["missed"] else None,
        }

    def _is_too_tight(self) -> bool:
        """A soft bound that is too tight has been widened. A hard one never is, so it is compared with the noise."""
        settings = self._pipeline.settings
        s = self._pipeline.scalars
        if settings.gamma != math.inf:
            return bool(s["widened"])
        if settings.bound is None:
            return False
        return bool(settings.bound < 2 * s["noise"] and s["taken"] > 4 * len(self.weights))

    def _offset(self) -> float:
        """The desired signal's offset, or its size if it is complex."""
        tracker = self._pipeline.tracker
        if tracker is None:
            return 0.0
        offset = tracker.state["offset"][OFFSET]
        return float(abs(offset) if np.iscomplexobj(offset) else offset)

    # A job runs one filter for many keys, and keeps each key's state itself.

    def _state(self) -> dict[str, Any]:
        return self._pipeline.state()

    def _restore(self, state: dict[str, Any]) -> None:
        self._pipeline.restore(state)

    @property
    def _limits(self) -> WeightConstraints | None:
        return self._pipeline.limits

    @property
    def _new_faults(self) -> list[int]:
        return self._pipeline.new_faults

    @property
    def _warns(self) -> bool:
        return self._pipeline.warns

    @_warns.setter
    def _warns(self, warns: bool) -> None:
        self._pipeline.warns = warns

    # Pickles.

    def _export(self) -> dict[str, Any]:
        pipeline = self._pipeline
        state = None if pipeline.memory is None else pipeline.state()
        settings = pipeline.settings.model_dump() | {"pcm": self._pcm}
        return {"settings": settings, "constraints": pipeline.constraints, "state": state}

    def _import(self, state: dict[str, Any]) -> None:
        SetMembershipFilter.__init__(self, **state["settings"], constraints=state["constraints"])
        if state["state"]:
            self._restore(deepcopy(state["state"]))

    def _migrate(self, attributes: dict[str, Any]) -> dict[str, Any]:
        memory = attributes["_memory"]
        state = memory and stored_state(attributes["_line"], FilterState(*memory.items), parts={})
        settings = vars(attributes["_shape"])["__dict__"]
        return {"settings": settings, "constraints": attributes["_constraints"], "state": state}
