"""The fields of a result that describe curves, found penalties and standard errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.inference.splines import Curve, spline_basis
from ssqp_stream.problem.program import Program
from ssqp_stream.result import finite
from ssqp_stream.solvers.statistics.covariance import Covariance
from ssqp_stream.text import listed

# The share of a variance that may be missing without a warning.
_UNDERSTATED = 0.25


def findings(program: Program, names: Sequence[str], x: Array, covariance: Covariance | None) -> dict[str, Any]:
    inference = program.inference
    found = dict[str, Any]()
    if inference.curves:
        found["curves"] = {curve.feature: _drawn(curve, x, covariance) for curve in inference.curves}
    if inference.automatic_l2:
        found["l2"] = dict(zip(names, program.regulariser.l2.tolist(), strict=False))
    if covariance is not None:
        errors, pinned = covariance.errors(np.eye(len(x)))
        labels = [*names, "intercept"][: len(x)]
        found["standard_errors"] = {name: finite(own) for name, own in zip(labels, errors.tolist(), strict=True)}
        found["pinned"] = [name for name, own in zip(labels, pinned, strict=True) if own]
        understated = (covariance.shortfalls(np.eye(len(x))) > _UNDERSTATED) & ~np.isnan(errors) & ~pinned
        if doubtful := [repr(labels[j]) for j in np.flatnonzero(understated)]:
            found["warning"] = (
                f"A few rows of high leverage decide {listed(doubtful)}, so the standard errors there are too small."
                " Merge rare levels, or check those rows."
            )
    return found


def _drawn(curve: Curve, x: Array, covariance: Covariance | None) -> dict[str, Any]:
    """About its mean over the points, since only the intercept fixes its height."""
    rows = np.zeros((len(grid := curve.grid()), len(x)))
    rows[:, curve.columns] = spline_basis(grid, curve.knots)
    rows -= rows.mean(axis=0)
    drawn = {"values": grid.tolist(), "effects": (rows @ x).tolist()}
    return drawn | ({"standard_errors": list(map(finite, covariance.errors(rows)[0].tolist()))} if covariance else {})
