"""From the solvers' states to results."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.arrays import canonical
from ssqp_stream.problem.constraints.base import Block, Constraints
from ssqp_stream.problem.constraints.parity import RateGaps
from ssqp_stream.problem.inference.splines import Curve
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.losses import Quantile
from ssqp_stream.problem.over_rows import epigraph
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.robust import SWAMPING
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sparse.coefficients import named_coefficients
from ssqp_stream.result import FORMAT, Result, finite
from ssqp_stream.solvers.batch.diagnosis import MESSAGES
from ssqp_stream.solvers.batch.loop import BatchLoop
from ssqp_stream.solvers.feasibility import Conflict
from ssqp_stream.solvers.online.method import StreamMethod
from ssqp_stream.solvers.online.stream import Stream
from ssqp_stream.solvers.sqp_line_search import Iterate
from ssqp_stream.solvers.statistics.base import Fit
from ssqp_stream.solvers.statistics.kinds import result_fields, statistics_of
from ssqp_stream.solvers.statistics.monitor import ADVICE, SUSPECT
from ssqp_stream.text import listed

NOT_CONVEX = (
    "A bound on rates is not convex. The status is that of its last linearisation, so a better model may exist."
)
_SWAMPED = (
    "Some rows are so wild that they outweigh all the others, and any coefficient may be wrong. Look for a code that"
    ' stands for no reading, such as 9.9e37, and list it in [source] missing or remove it. Or use loss = "huber".'
)


def with_warnings(result: Result, warnings: Iterable[str | None]) -> Result:
    if text := " ".join(filter(None, [result.get("warning"), *warnings])):
        result["warning"] = text
    return result


def _on_program(program: Program) -> list[str]:
    """What is in doubt about the problem itself."""
    parts: list[Block | Curve] = [*program.constraints.blocks, *program.inference.curves]
    return [*(part.warning for part in parts if part.warning), *program.inference.warnings]


def _is_swamped(program: Program, mean_loss: float) -> bool:
    return program.objective.quadratic and mean_loss > SWAMPING * program.typical_loss > 0


def describe(program: Program, names: Sequence[str], point: Iterate, status: str, method: str, **fields: Any) -> Result:
    x = point.x
    names = program.objective.coefficient_names(names)
    constraints = _constraints(program.constraints, point)
    result = Result(
        format=FORMAT,
        status=status,
        method=method,
        version=0,
        **named_coefficients(names, x),
        intercept=float(x[-1]) if len(x) > len(names) else 0.0,
        objective=None,
        feasible=program.constraints.is_feasible(x) and not any(b.shortfall for b in program.constraints.blocks),
        max_violation=max((entry["violation"] for entry in constraints), default=0.0),
        constraints=constraints,
        rows={"used": 0, "rejected": 0},
        sfo_calls=0,
        qp_solves=point.qp_solves,
        seconds=0.0,
    )
    if isinstance(loss := getattr(program.objective, "loss", None), Quantile):
        result["delta"] = loss.delta
    result.update(program.objective.described(x), **fields)
    for entry in (entry for entry in constraints if "cvar" in entry and entry["name"] == epigraph.NAME):
        if not isinstance(program.objective, FeatureModel) and len(x) > len(names):
            # The last variable only stood for this.
            result.update(intercept=0.0, objective=entry["cvar"] + program.regulariser.value(x))
    return result


def _constraints(constraints: Constraints, point: Iterate) -> list[dict[str, Any]]:
    """For each name: its worst row, and the rate at which the objective falls as all its rows are loosened."""
    x = point.x
    entries = []
    parts = dict(zip(constraints.blocks, constraints.slices, strict=True))
    unclaimed = point.multipliers[constraints.count :]
    for member in constraints.members:
        if isinstance(member, Block):
            values = member.values(x)
            multipliers = point.multipliers[parts[member]]
        else:
            # A variable's multiplier goes to the first bound that it sits on.
            values = x
            multipliers = np.where(np.where(unclaimed > 0, member.upper, member.lower) == x, unclaimed, 0.0)
            unclaimed = unclaimed - multipliers
        excess = float(np.maximum(values - member.upper, member.lower - values).max(initial=-math.inf))
        excess += member.shortfall if isinstance(member, Block) else 0.0
        entries.append(
            {
                "name": member.name,
                "violation": max(0.0, excess),
                "multiplier": float(np.abs(multipliers).sum()),
                "slack": finite(max(0.0, -excess)),
                "binding": int(np.count_nonzero(multipliers)),
                **(member.figures(x) if isinstance(member, Block) else {}),
            }
        )
    return entries


def stream_result(stream: Stream, names: Sequence[str], status: str, final: bool = False) -> Result:
    """`final` says that a running model is to be kept."""
    method = stream.method
    state = method.state
    tally = state.tally
    result = describe(
        method.program,
        names,
        method.published(),
        status,
        method.name,
        version=state.rounds,
        objective=finite(tally.loss / tally.weight) if tally.weight else None,
        recent_loss=finite(state.recent_loss) if tally.weight else None,
        rows={"used": tally.used, "rejected": tally.rejected},
        sfo_calls=tally.used + tally.probes,
    )
    result.update(method.details(names))
    if method.watched:
        result["suspect"] = state.suspect
    result.update(stream.statistics.fields(names, final or status != "running"))
    probability = method.qp_probability()
    if probability is not None:
        result["qp_probability"] = probability
        result["skipped_share"] = 1 - state.rounds / state.t if state.t > state.rounds else 0.0
    notes = stream_notes(stream)
    if not (
        result["feasible"] or method.settings.gamma or method.program.constraints.is_feasible(method.published().x)
    ):
        with_warnings(result, [MESSAGES["undecided"]])
    if _SWAMPED in notes.warnings:
        result["suspect"] = True
    if notes.advice:
        result["advice"] = notes.advice
    return with_warnings(result, notes.warnings)


class Notes(NamedTuple):
    """What a stream's result says of its model, besides the figures."""

    warnings: list[str]
    advice: str | None


def stream_notes(stream: Stream) -> Notes:
    method = stream.method
    monitor = method.state.monitor
    advised = monitor and monitor.advised and method.watched
    warnings = [_on_model(method), *method.warnings(), *_on_program(method.program), *stream.statistics.warnings()]
    return Notes(list(filter(None, warnings)), ADVICE if advised else method.advice)


def _on_model(method: StreamMethod[Any]) -> str | None:
    state = method.state
    # With a memory, the mean loss so far says nothing of the present model.
    mean_loss = 0.0 if method.settings.memory or method.keyed else state.tally.loss / (state.tally.weight or 1.0)
    if state.swamped > 1 or _is_swamped(method.program, mean_loss):
        return _SWAMPED
    if state.suspect and method.watched:
        return SUSPECT
    if method.separated():
        return MESSAGES["separable"]
    if method.settings.method not in ("auto", method.name):
        return f"This stream began with the {method.name} method, and goes on with it. To change it, start afresh."
    return None


def batch_result(solve: BatchLoop, names: Sequence[str], fit: Fit | None = None, rows: Rows | None = None) -> Result:
    """A caller who also wants the solve's `fit` gives it, so that no pass is made twice. `rows` are the whole table."""
    if solve.conflict:
        return _conflict_over_rows(solve, names, rows)
    current = solve.current
    result = describe(
        solve.whole,
        names,
        solve.point,
        solve.status,
        solve.method,
        version=solve.epoch + 1,
        objective=finite(current.objective),
        rows={"used": solve.rows.used, "rejected": solve.rows.rejected},
        sfo_calls=solve.sfo_calls,
        passes=round(solve.passes, 2),
        kkt_residual=finite(current.residual),
    )
    if statistics := statistics_of(solve.program):
        result.update(result_fields(statistics, fit or solve.fit(), names))
        result["feasible"] = result["feasible"] and solve.meets_rates
    with_warnings(result, _on_program(solve.whole))
    if _is_swamped(solve.whole, current.objective):
        with_warnings(result, [_SWAMPED])
    if any(isinstance(block, RateGaps) and block.matrix.any() for block in solve.program.constraints.blocks):
        with_warnings(result, [NOT_CONVEX])
    if solve.hessian_products:
        result["hessian_products"] = solve.hessian_products
    if solve.reason in MESSAGES:
        result["message"] = MESSAGES[solve.reason].format(passes=solve.passes)
    return result


def _conflict_over_rows(solve: BatchLoop, names: Sequence[str], table: Rows | None) -> Result:
    """A constraint on every row gives its deciding rows' values, and their places if the table is at hand."""
    conflict = solve.conflict
    assert conflict is not None
    smallest = dict(conflict.smallest_bounds)
    records: dict[str, dict[str, Any]] = {}
    for name, places in conflict.rows.items():
        if (kept := solve.over_rows.rows_of(name)) is not None:
            bound, places = smallest.get(name, (None, places))
            deciding = kept[np.array(places, np.int64) % len(kept)]
            records[name] = {"deciding_records": _as_records(deciding, names)}
            found = [] if table is None else _places_in(table, deciding)
            records[name] |= {"deciding_rows": found} if found else {}
            if bound is not None:
                smallest[name] = bound, found
    result = conflict_result(solve.whole, names, replace(conflict, smallest_bounds=smallest))
    for entry in result["constraints"]:
        entry.update(records.get(entry["name"], {}))
    return result


def _as_records(rows: Rows, names: Sequence[str]) -> list[dict[str, Any]]:
    features = canonical(rows.features)
    entries = zip(
        np.split(features.indices, features.indptr[1:-1]), np.split(features.data, features.indptr[1:-1]), strict=True
    )
    named = [
        {names[j]: value for j, value in zip(columns.tolist(), values.tolist(), strict=True)}
        for columns, values in entries
    ]
    return [{"features": own, "target": target} for own, target in zip(named, rows.target.tolist(), strict=True)]


def _places_in(table: Rows, rows: Rows) -> list[int]:
    """Of the first row of the table that equals each of these."""
    places = []
    for index, target in enumerate(rows.target):
        alike = np.flatnonzero(table.target == target)
        weights = np.sin(np.arange(1.0, table.features.shape[1] + 1))
        gaps = np.abs(table[alike].features @ weights - rows[index : index + 1].features @ weights)
        places.append(int(alike[gaps.argmin()]))
    return sorted(places)


def conflict_result(program: Program, names: Sequence[str], conflict: Conflict, first_row: int = 0) -> Result:
    """`first_row` is the number of a constraint's first row: 0 in Python, 1 in a file."""
    point = Iterate(conflict.x, Iterate.first(program).multipliers)
    result = describe(program, names, point, "infeasible", "phase_one", feasible=False, conflict=list(conflict.rows))
    quoted = listed([repr(name) for name in conflict.rows])
    message = (
        f"The constraints {quoted} cannot hold together."
        if len(conflict.rows) > 1
        else f"The constraint {quoted} cannot hold."
    )
    message += f" The least violation possible is {result['max_violation']:.6g}."
    for entry in result["constraints"]:
        if entry["name"] in conflict.smallest_bounds:
            bound, rows = conflict.smallest_bounds[entry["name"]]
            entry.update(smallest_bound=bound, deciding_rows=[row + first_row for row in rows])
            deciding = f"rows {listed(entry['deciding_rows'])}" if rows else "deciding_records"
            message += f" The smallest bound that would work for {entry['name']!r} is {_rounded_up(bound)};"
            message += f" its {deciding} decide it."
    result["message"] = message if conflict.smallest_bounds else f"{message} Loosen or remove one."
    return result


def _rounded_up(value: float) -> str:
    """Seven digits that, typed back in, are enough."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 6)
    return f"{math.ceil(value / unit - 1e-4) * unit:.7g}"
