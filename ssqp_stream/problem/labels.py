"""pandas objects, read by their labels and with their own missing values."""

import sys
from typing import Any

import numpy as np

from ssqp_stream.errors import InputError


def with_nan(given: Any) -> Any:
    """With NaN for each NaT and pd.NA. As floats, the first would pass for a number and the second would raise."""
    if hasattr(given, "isna") and hasattr(given, "dtypes"):
        kinds = list(given.dtypes) if hasattr(given, "columns") else [given.dtypes]
        if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds):
            return given
        if not hasattr(given, "columns"):
            return _series_with_nan(given)
        return given.apply(_series_with_nan)
    if isinstance(given, np.ndarray) and given.dtype.kind in "mM":
        return np.where(np.isnat(given), np.nan, given.astype(float))
    if isinstance(given, np.ndarray) and given.dtype == object and (pandas := sys.modules.get("pandas")):
        return np.where(pandas.isna(given), np.nan, given)
    return given


def _series_with_nan(series: Any) -> Any:
    if series.dtype.kind in "mM":
        return series.array.view("int64") + series.isna().map({False: 0.0, True: np.nan}).astype(float)
    return series.astype(object).where(series.notna(), np.nan) if series.hasnans else series


def by_label(given: Any) -> Any:
    """A pandas Series as a mapping from its labels, unless they only count its entries."""
    labelled = hasattr(given, "to_dict") and getattr(given, "ndim", 0) == 1
    if not labelled or list(given.index) == list(range(len(given))):
        return given
    if given.index.has_duplicates:
        raise InputError(f"The Series has the label {given.index[given.index.duplicated()][0]!r} twice.")
    return given.to_dict()


def per_row(values: Any, rows: Any) -> Any:
    """A Series in the order of a DataFrame's rows, if it has the same labels in another order."""
    if hasattr(values, "reindex") and hasattr(rows, "columns") and hasattr(rows, "index") and len(values) == len(rows):
        index = values.index
        if index.is_unique and rows.index.is_unique and index.isin(rows.index).all():
            return values.reindex(rows.index)
    return values
