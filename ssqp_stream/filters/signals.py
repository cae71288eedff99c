"""A filter's signals: how they are read, where a regressor's entries lie in them, and which samples a gap spoils."""

from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.filters.trackers.base import Layout


def is_narrow_integer(values: Array) -> bool:
    """Whether they may be PCM. Python's own integers arrive as 64 bits, and are not."""
    return values.dtype.kind in "iu" and values.dtype.itemsize < 8


def as_signal(given: Any, name: str, pcm: bool = True) -> Array:
    """As (n, channels) of floats or complex numbers. With `pcm`, narrow integers are scaled to ±1."""
    values = np.atleast_1d(np.asarray(given))
    if values.dtype.kind not in "biufc" or values.ndim > 2 or 0 in values.shape[1:]:
        raise InputError(f"{name} must be numbers, of shape (n,) or (n, channels).")
    if pcm and is_narrow_integer(values):
        half = 2.0 ** (8 * values.dtype.itemsize - 1)
        values = values / half - (values.dtype.kind == "u")
    values = values.astype(complex if values.dtype.kind == "c" else float, copy=False)
    return values[:, None] if values.ndim == 1 else values


def regressor_offsets(layout: Layout, delay: int) -> Array:
    """The place of each entry of a regressor in the flattened signals, from the start of its sample's row.

    A row has each input channel, the desired signal, and a 1 for any intercept. A regressor has the channels' taps,
    then the feedback, and then that 1.
    """
    width = layout.channels + 1 + layout.intercept
    lags = delay + np.arange(layout.taps)
    inputs = np.arange(layout.channels)[:, None] - lags * width
    feedback = layout.channels - width * np.arange(1, layout.feedback + 1)
    constant = np.full(int(layout.intercept), width - 1)
    return np.concatenate([inputs.ravel(), feedback, constant])


def find_gaps(missing: Array, feedback: int) -> Array:
    """For each sample: 2 if a signal that makes regressors is missing, 1 if only the desired signal is, and else 0."""
    gaps = np.zeros(len(missing), np.int64)
    if missing.any():
        gaps[missing[:, -1]] = 2 if feedback else 1
        gaps[missing[:, :-1].any(axis=1)] = 2
    return gaps


def usable_samples(scalars: Any, gaps: Array, span: int) -> Array:
    """Which of the next samples have no gap, in themselves or in their regressors. `span` is the longest lag."""
    seen = scalars["samples"] + 1 + np.arange(len(gaps))
    clean_from = np.maximum.accumulate(np.where(gaps > 1, seen + span + 1, scalars["clean_from"]))
    return np.asarray((gaps == 0) & (seen >= clean_from))
