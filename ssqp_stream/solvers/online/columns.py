"""Any part of a dense method's state, on other columns."""

from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, Matrix, canonical, csr, dense, padded
from ssqp_stream.problem.factored import FactoredHessian
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.low_rank import LowRankHessian
from ssqp_stream.problem.objective import Sampling
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.subsample import Subsample


def destinations(origins: Array, before: int) -> Array:
    """For each old column, its new place or −1."""
    places = np.full(before, -1, np.int64)
    places[origins[origins >= 0]] = np.flatnonzero(origins >= 0)
    return places


def taken(array: Array, origins: Array, before: int, after: int = 0, axis: int = -1, filler: Any = 0.0) -> Array:
    """The columns are the `before` entries that come just ahead of the last `after`. Others keep their places."""
    array = np.moveaxis(array, axis, -1)
    start = array.shape[-1] - after - before
    stop = array.shape[-1] - after
    own = np.where(origins >= 0, np.take(array, start + np.maximum(origins, 0), -1) if before else filler, filler)
    own = np.broadcast_to(own, (*array.shape[:-1], len(origins)))
    return np.ascontiguousarray(np.moveaxis(np.concatenate([array[..., :start], own, array[..., stop:]], -1), -1, axis))


def _features(features: Matrix, origins: Array, before: int) -> Matrix:
    if np.array_equal(origins[:before], np.arange(before)):
        return padded(features, len(origins))
    if isinstance(features, np.ndarray):
        return taken(padded(features, before), origins, before)
    places = destinations(origins, before)[features.indices]
    ends = np.append(0, np.cumsum(places >= 0))[features.indptr]
    return canonical(csr(features.data[places >= 0], places[places >= 0].astype(np.int32), ends, len(origins)))


def rearranged(value: Any, origins: Array, before: int, intercept: bool, means: Array | None = None) -> Any:
    """`origins` has each new column's place among the `before` old ones, or −1 for one that no row so far had.

    Those rows count as having had its value in `means`, or 0. A column that is left out must have the coefficient 0.
    """

    def moved(array: Array, axis: int = -1, filler: float = 0.0) -> Array:
        return taken(array, origins, before, intercept, axis, filler)

    def shifted(shift: Array | None) -> Array | None:
        return None if shift is None else taken(shift, origins, before, filler=0.0 if means is None else means)

    def within(item: Any) -> Any:
        return rearranged(item, origins, before, intercept, means)

    match value:
        case np.ndarray():
            return moved(value) if value.shape[-1] >= before + intercept else value
        case Rows():
            own = value.with_features(_features(value.features, origins, before))
            return own if means is None or own.sparse else own.with_features(own.features + means)
        case QuadraticModel() if means is not None and intercept:
            gradient = moved(value.gradient) + np.append(means, 0.0) * value.gradient[-1]
            return replace(value, gradient=gradient, curvature=within(value.curvature))
        case LowRankHessian():
            return LowRankHessian(moved(value.matrix), shifted(value.shift), rest=moved(value.rest))
        case FactoredHessian():
            return FactoredHessian(moved(value.matrix), shifted(value.shift))
        case Hessian():
            return Hessian(moved(moved(dense(value.matrix)), 0), shifted(value.shift))
        case Sampling():
            # As for any column that has always been 0, a row that has it must be noticed.
            probes = None if value.probes is None else moved(value.probes, filler=1e20)
            return replace(value, shift=shifted(value.shift), subsample=within(value.subsample), probes=probes)
        case Subsample():
            return Subsample(within(value.rows), value.notes, moved(value.totals))
        case dict():
            return {key: within(item) for key, item in value.items()}
        case list() | tuple():
            return [within(item) for item in value]
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{f.name: within(getattr(value, f.name)) for f in fields(value)})
    return value
