"""A target's classes, from the labels that have been seen."""

from ssqp_stream.errors import InputError, suggest
from ssqp_stream.features.cells.spellings import folded
from ssqp_stream.features.choosing.summaries import ColumnSummary
from ssqp_stream.features.spec import ModelSpec
from ssqp_stream.io.numbers import is_written_number
from ssqp_stream.problem.losses.vector import MOST_CLASSES
from ssqp_stream.text import MISSING_LEVEL, as_text

_POSITIVE = ("1", "true", "yes", "y", "t", "pos", "positive", "up", "on")
# Labels that have fewer rows each than this, on average, are more likely amounts or ids than classes.
_LEAST_ROWS_EACH = 5


def _ranked(summary: ColumnSummary) -> list[tuple[str, int]]:
    """The labels and their counts, the commonest first."""
    labels = (entry for entry in summary.labels.values() if entry[0] != MISSING_LEVEL)
    return sorted(labels, key=lambda entry: -entry[1])


def _has_third_class(ranked: list[tuple[str, int]]) -> bool:
    """Whether the labels beyond the first two are too common to be slips."""
    return len(ranked) > 2 and sum(count for _, count in ranked[2:]) > 0.01 * ranked[1][1] + 1


def has_many_classes(summary: ColumnSummary) -> bool:
    """Whether a target under logistic loss plainly has three classes or more."""
    ranked = _ranked(summary)
    are_repeated = sum(count for _, count in ranked) >= _LEAST_ROWS_EACH * len(ranked)
    has_fractions = any("." in label and is_written_number(label) for label, _ in ranked)
    return _has_third_class(ranked) and len(ranked) <= MOST_CLASSES and are_repeated and not has_fractions


def _in_order(label: str) -> tuple[float, str]:
    return int(label) if label.removeprefix("-").isdecimal() else float("inf"), label


def many_classes(name: str, summary: ColumnSummary, model: ModelSpec) -> list[str]:
    """For softmax: those that the job lists, or else those that have been seen, in order."""
    if model.classes is not None:
        listed = [str(as_text(label)) for label in model.classes]
        if len(set(listed)) < len(listed):
            raise InputError("[model] classes lists a class twice. Remove one.")
        return listed
    classes = sorted((label for label, _ in _ranked(summary)), key=_in_order)
    if len(classes) > MOST_CLASSES:
        raise InputError(f"The target {name!r} has over {MOST_CLASSES:,} classes. Merge the rare ones.")
    if not classes:
        raise InputError(f"So far the target {name!r} has no label. List its classes in [model] classes.")
    return classes


def two_classes(name: str, summary: ColumnSummary, positive: str | int | bool | None) -> list[str]:
    """The two usual labels, if any other is rare enough to be a slip. The later in order is positive by default."""
    ranked = _ranked(summary)
    if len(ranked) < 2 or _has_third_class(ranked):
        shown = [label for label, _ in ranked[:5]]
        raise InputError(
            f"Logistic loss needs two classes, and the target {name!r} has {len(ranked)}, such as {shown}."
        )
    labels = [label for label, _ in ranked[:2]]
    if positive in labels:
        return sorted(labels, key=lambda label: label == positive)
    chosen = _POSITIVE if positive is None else (folded(str(positive)),)
    classes = sorted(labels, key=lambda label: (folded(label) in chosen, folded(label), label))
    if positive is not None and folded(classes[1]) not in chosen:
        raise InputError(f"The target {name!r} has no class {positive!r}. {suggest(str(positive), classes)}")
    return classes


def check_offset(loss: str, model: ModelSpec) -> None:
    if loss == "softmax" and model.offset is not None:
        raise InputError("[model] offset is for two classes, since it would add alike to all of several. Remove it.")
