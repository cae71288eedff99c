"""A classifier's labels, as classes and as the numbers that stand for those."""

from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.estimators.inputs import as_input_error, missing_labels, read_column, weightless
from ssqp_stream.problem.losses.vector import MOST_CLASSES


def check_count(classes: Array) -> None:
    if len(classes) > MOST_CLASSES:
        raise InputError(f"y has {len(classes):,} classes, and the limit is {MOST_CLASSES:,}. Merge the rare ones.")


def classes_in(y: Any, sample_weight: Any = None) -> Array:
    """In order. A class counts only if some row of it has weight, unless that would leave just one."""
    labels = read_column(y)
    present = ~missing_labels(labels)
    weighted = labels[present & ~weightless(sample_weight, len(labels))]
    labels = weighted if sample_weight is not None and len(set(weighted.tolist())) > 1 else labels[present]
    labels = np.array(labels.tolist()) if labels.dtype == object and not present.all() else labels
    with as_input_error():
        check_classification_targets(labels)
    classes = np.unique(labels)
    check_count(classes)
    return classes


def places_among(labels: Array, classes: Array) -> Array:
    """Each label's place among the classes, or NaN."""
    if labels.dtype == object:
        known = {label: place for place, label in enumerate(classes.tolist())}
        return np.array([known.get(label, np.nan) for label in labels.tolist()], float)
    counted_from_one = np.zeros(len(labels), np.uint16)
    for number, label in enumerate(classes, 1):
        counted_from_one += (labels == label) * np.uint16(number)
    return np.append(np.nan, np.arange(len(classes))).take(counted_from_one)


def unknown_rows(labels: Array, places: Array, sample_weight: Any) -> Array:
    """Those that have weight and a label, which is none of the classes."""
    return np.flatnonzero(np.isnan(places) & ~missing_labels(labels) & ~weightless(sample_weight, len(labels)))
