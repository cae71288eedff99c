"""Checks on the arrays that an estimator is given."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import column_or_1d, validate_data

from ssqp_stream.arrays import HUGE, Array, Matrix, canonical, check_indices
from ssqp_stream.errors import InputError
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.problem.labels import with_nan
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.variables import numbers


class Table(NamedTuple):
    """X and y, as they were read."""

    rows: Rows
    schema: FeatureSchema | None = None  # if X is a raw table
    offsets: Array | None = None  # which the rows' targets and weights have taken in

    def with_weight(self) -> "Table":
        """Without the rows of weight zero."""
        offsets = None if self.offsets is None else self.offsets[self.rows.weights > 0]
        return Table(self.rows.with_weight(), self.schema, offsets)


@contextmanager
def as_input_error() -> Iterator[None]:
    """scikit-learn's complaints, in its own words, as our error."""
    try:
        yield
    except InputError:
        raise
    except ValueError as error:
        raise InputError(str(error)) from error


def refuse_lazy(X: Any) -> None:
    if hasattr(X, "collect") and not hasattr(X, "__len__"):
        raise InputError(f"X is a {type(X).__name__}, which holds no rows yet. Pass X.collect().")


def read_features(estimator: Any, X: Any, reset: bool) -> Matrix:
    refuse_lazy(X)
    check_indices(X, "X")
    # The kernels find missing values as they read each row, so a second pass here would be wasted.
    with as_input_error():
        features = validate_data(
            estimator, with_nan(X), reset=reset, dtype=np.float64, ensure_all_finite=False, accept_sparse="csr"
        )
    return canonical(features) if sp.issparse(features) else features


def read_rows(features: Matrix, target: Array, sample_weight: Any) -> Rows:
    if len(target) != features.shape[0]:
        raise InputError(f"X has {features.shape[0]} rows and y has {len(target)}. They must be equal.")
    if sample_weight is None:
        return Rows.of(features, target)
    weights = numbers(sample_weight, "sample_weight", (len(target),))
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("sample_weight must be finite, and 0 or more.")
    return Rows(features, target, weights)


def weightless(sample_weight: Any, count: int) -> Array:
    """The rows of weight zero, which may hold anything."""
    return np.zeros(count, bool) if sample_weight is None else numbers(sample_weight, "sample_weight", (count,)) == 0


def read_column(y: Any, dtype: Any = None) -> Array:
    if y is None:
        raise InputError("This estimator requires y to be passed, but the target y is None.")
    # Labels keep their own type unless some are missing.
    gaps = np.asarray(y.isna()).any() if hasattr(y, "isna") else getattr(y, "dtype", None) == np.dtype(object)
    with as_input_error():
        return np.asarray(column_or_1d(with_nan(y) if dtype or gaps else y, dtype=dtype, warn=True))


def missing_labels(labels: Array) -> Array:
    return np.asarray(
        (labels != labels) | np.equal(labels, np.array(None)) if labels.dtype == object else labels != labels
    )


def refuse_gaps(values: Array, name: str, weights: Array | float = 1.0) -> None:
    if not (usable := (np.abs(values) < HUGE) | (weights == 0)).all():
        raise InputError(
            f"Input {name} contains NaN or inf, first in row {usable.argmin()}. Fill it in or leave it out."
        )
