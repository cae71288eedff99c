"""Checks on the parameters of an estimator that no table of settings covers."""

import os
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from ssqp_stream.errors import InputError
from ssqp_stream.features.spec import MOST_DELAY


def _is_truth(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def _is_penalty(value: Any) -> bool:
    if isinstance(value, Mapping) or hasattr(value, "to_dict"):
        return True
    try:
        np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return False
    return not _is_truth(value)


def threads(n_jobs: Any) -> int:
    """As in scikit-learn, −1 is every core and −2 all but one."""
    if n_jobs is None:
        return 1
    if not isinstance(n_jobs, Integral) or _is_truth(n_jobs) or not n_jobs:
        raise InputError(f"n_jobs is {n_jobs!r:.60}. It must be a number of threads, or -1 for every core.")
    count = int(n_jobs)
    return count if count > 0 else max(1, (os.cpu_count() or 1) + 1 + count)


def check_kinds(estimator: Any) -> None:
    """Refuse by name what would otherwise be taken for something else, or fail far from its cause."""

    def require(name: str, sound: bool, wanted: str) -> None:
        if not sound:
            raise InputError(f"{name} is {getattr(estimator, name)!r:.60}. It must be {wanted}.")

    for name in ("fit_intercept", "standard_errors", "pool", "warm_start"):
        value = getattr(estimator, name)
        require(name, value is None or (isinstance(value, Real | np.bool_) and value in (0, 1)), "True or False")
    require("non_crossing", _is_truth(getattr(estimator, "non_crossing", True)), "True or False")
    for name in ("delta", "power", "quantile"):
        value = getattr(estimator, name, None)
        is_list = name == "quantile" and isinstance(value, list | tuple | np.ndarray)
        require(name, value is None or is_list or (isinstance(value, Real) and not _is_truth(value)), "a number")
    require("l1", _is_penalty(estimator.l1), "a number, or one for each coefficient")
    require("l2", isinstance(estimator.l2, str) or _is_penalty(estimator.l2), 'a number, one for each, or "auto"')
    require("solver", isinstance(estimator.solver or {}, Mapping), 'a dict, such as {"method": "skip"}')
    threads(estimator.n_jobs)
    delay = estimator.delay
    is_count = isinstance(delay, Integral) and not _is_truth(delay) and 1 <= int(delay) <= MOST_DELAY
    require("delay", delay is None or is_count, f"a number of rows from 1 to {MOST_DELAY:,}")
    level = getattr(estimator, "interval", None)
    require("interval", level is None or (isinstance(level, Real) and 0 < float(level) < 1), "a share such as 0.9")
    require("pool", not estimator.pool or estimator.key is not None, "False unless key names a column")
    require("key", estimator.key is None or not (delay or level), "None with a delay or an interval, except in a job")
    seed = estimator.random_state
    require(
        "random_state",
        seed is None or (isinstance(seed, Real) and float(seed) >= 0 and seed % 1 == 0),
        "a whole number",
    )
