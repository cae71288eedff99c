"""Mends a quadratic model whose rows were summarised at points that have since proved wrong.

A bounded sample of those rows is kept. It estimates their true gradient, with three control variates whose sums over
all the rows are known: the quadratic model's own gradient, the mean row, and the rows times their targets. On shuffled
rows the first is nearly exact, so nothing is changed. On sorted rows it may be worthless, and the other two take over.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.problem.hessian import QuadraticModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Squared
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.robust import wild_rows
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.subsample import (
    CHANCE,
    CURVATURE,
    DRAW,
    ONE,
    PREDICTOR,
    SLOPE,
    TARGET,
    Subsample,
    SubsampleRule,
    importance,
)
from ssqp_stream.qp.preconditioner import Metric
from ssqp_stream.solvers.online.columns import ColumnChange, if_any
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, SmoothFunction

# The sample's size: a number of rows for each variable, within a least and a most in values.
ROWS_EACH = 512
_LEAST_ROWS = 16_384
_MOST_VALUES = 1 << 22
_PROBES = 6
_WATCHED = 400
_FARTHEST = 16
# The model is mended once its error is twice the sample's noise and this share of the fit's own statistical error.
_NEGLIGIBLE = 0.5
# The sample's Hessian is off by its noise, so each solve is held back by this share of it, and repeated.
_DAMPING = 0.05
_MOST_SOLVES = 12
_SETTLED = 0.2
# A model is suspect if the sample's noise may cost this share of its gain over a constant.
_DOUBTFUL = 0.05


@dataclass(frozen=True)
class Correction:
    """What a stream keeps in order to check its quadratic model."""

    rule: SubsampleRule = field(default_factory=SubsampleRule)
    parts: Sequence[Subsample] = ()  # of the sample, which are joined only when it is needed
    watched: Rows | None = None  # a few of its rows, with those of most leverage, to show how far the point has moved
    raw: QuadraticModel | None = None  # the sum of the sampled population's quadratics, about the stream's point
    solved: QuadraticModel | None = None  # of the rows that have no sample, such as those of a solve
    checked: Array | None = None  # the point at the last check
    rows: int = 0  # and the rows until then
    applied: bool = False

    def joined(self) -> "Correction":
        return replace(self, parts=[Subsample.join(self.parts)]) if self.parts else self

    @property
    def sample(self) -> Subsample | None:
        return Subsample.join(self.parts) if self.parts else None

    def moved(self, step: Array) -> "Correction":
        raw, solved = (summary and replace(summary.moved(step), value=0.0) for summary in (self.raw, self.solved))
        return replace(self, raw=raw, solved=solved)

    def on_columns(self, change: ColumnChange) -> "Correction":
        return replace(
            self,
            rule=change.subsample_rule(self.rule),
            parts=[change.subsample(part) for part in self.parts],
            watched=if_any(change.rows, self.watched),
            raw=if_any(change.quadratic, self.raw),
            solved=if_any(change.quadratic, self.solved),
            checked=if_any(change.vector, self.checked),
        )


def capacity(model: LinearModel, rows: Rows) -> int:
    values = 8 + (2 * rows.features.nnz // max(len(rows), 1) if rows.sparse else model.width)
    return min(max(_LEAST_ROWS, ROWS_EACH * model.size), _MOST_VALUES // values)


def renewed(
    correction: Correction, model: LinearModel, x: Array, held: Rows | None, rng: np.random.Generator
) -> Correction:
    """With a rule that suits the rows so far, and a sample that is within its size."""
    sample = (correction := correction.joined()).sample
    if not (rows := representative(correction, held, max(1024, 8 * model.size), rng)):
        return correction
    spread = model.with_loss(Squared()).sweep(x, rows[~wild_rows(rows)]).expansion.mean().curvature
    root = dense(Metric(spread, 1e-6).root)
    probes = (root @ rng.standard_normal((model.size, _PROBES))).T / math.sqrt(model.size)
    slope = model.pointwise(x, rows)[1]
    low, middle, high = np.quantile(rows.target, [0.001, 0.5, 0.999])
    reach = 10 * max(high - middle, middle - low, 1.0 * model.linked)
    rule = SubsampleRule(
        correction.rule.rate,
        0.0,
        probes,
        float(np.average(slope**2, weights=rows.weights)) or math.inf,
        (float(middle - reach), float(middle + reach)),
    )
    if sample is None or not (sampled := sample.rows):
        return replace(correction, rule=rule)
    leverage = model.leverage(probes, sampled)
    most = capacity(model, sampled)
    farthest = np.argpartition(-leverage, min(_FARTHEST, len(sampled) - 1))[:_FARTHEST]
    watched = sampled[np.append(farthest, rng.integers(len(sampled), size=_WATCHED))]
    if len(sampled) > most:
        sizes = importance(rule, sampled.weights, leverage, model.pointwise(x, sampled)[1])
        # The rate at which some room is left, so that this is not done every round.
        rule = replace(rule, rate=float(np.partition(sample.notes[:, DRAW] / sizes, most * 3 // 4)[most * 3 // 4]))
        sample = sample.thinned(np.minimum(sample.notes[:, CHANCE], rule.rate * sizes))
    return replace(correction, rule=rule, parts=[sample], watched=watched)


def representative(correction: Correction, held: Rows | None, count: int, rng: np.random.Generator) -> Rows | None:
    """About `count` rows, drawn by their weights from the held rows and the sample, which then stand for all."""
    parts = [block for block in (held, *(part.weighted for part in correction.parts)) if block]
    if sum(map(len, parts)) <= count:
        return Rows.join(parts) if parts else None
    step = sum(part.weights.sum() for part in parts) / count
    return Rows.join([_systematic(part, step, rng) for part in parts])


def _systematic(rows: Rows, step: float, rng: np.random.Generator) -> Rows:
    copies = np.diff(np.floor(rng.random() + np.cumsum(rows.weights) / step), prepend=0.0)
    return replace(rows[copies > 0], weights=step * copies[copies > 0])


class Estimate:
    """The summarised rows' gradient at x, from the sample."""

    def __init__(self, correction: Correction, model: LinearModel, x: Array, leverage: Array) -> None:
        """`correction.raw` is about x. `leverage` is each row's, in the metric of the summed loss."""
        sample = correction.sample
        raw = correction.raw
        assert sample is not None
        assert raw is not None
        notes = sample.notes
        rows = sample.weighted
        predictor = model.predictor(x, rows.features)
        _, slope, curvature = model._at(predictor, rows)
        modelled = notes[:, SLOPE] + notes[:, CURVATURE] * (predictor - notes[:, PREDICTOR])
        variances = rows.weights**2 * (1 - notes[:, CHANCE]) * leverage
        self.dispersion = float(rows.weights @ slope**2 / (rows.weights @ curvature))
        # The quadratic model's curvature over the true one.
        self.bend = float(rows.weights @ notes[:, CURVATURE] / (rows.weights @ curvature))
        controls = np.column_stack([modelled, notes[:, ONE], notes[:, TARGET]])
        root = np.sqrt(variances)
        scaled = controls * root[:, None]
        unit = np.linalg.norm(scaled, axis=0)
        unit[unit == 0] = 1.0
        # A ridge, since a control that hardly varies in the sample may vary outside it.
        products = (scaled / unit).T @ (scaled / unit) + 1e-6 * np.eye(3)
        factors = np.linalg.solve(products, (scaled / unit).T @ (slope * root)) / unit
        fitted = controls @ factors
        # What the rows outside the sample add to its own weighted gradient.
        self.offset = factors @ np.vstack([raw.gradient, sample.totals]) - model._summed(rows.weights * fitted, rows)
        self.noise = float(variances @ (slope - fitted) ** 2)
        self.error = model._summed(rows.weights * slope, rows) + self.offset - raw.gradient


def _leverage(model: LinearModel, rows: Rows, metric: Metric, weight: float, rng: np.random.Generator) -> Array:
    return model.leverage((dense(metric.root) @ rng.standard_normal((model.size, _PROBES))).T / math.sqrt(weight), rows)


def is_misleading(
    correction: Correction, model: LinearModel, x: Array, metric: Metric, weight: float, rng: np.random.Generator
) -> bool:
    """`metric` is that of the mean loss of rows of this total weight."""
    assert correction.sample is not None
    estimate = Estimate(correction, model, x, _leverage(model, correction.sample.rows, metric, weight, rng))
    error = float(np.sum((estimate.error @ dense(metric.root)) ** 2)) / weight
    usual = float(np.mean(correction.sample.rows.weights))
    allowed = 2 * estimate.noise + _NEGLIGIBLE * model.size * estimate.dispersion * usual
    return not (error <= allowed and 0.5 < estimate.bend < 2)


def corrected(
    correction: Correction, program: Program, held: Rows | None, point: Iterate, gamma: float, rng: np.random.Generator
) -> tuple[Iterate, QuadraticModel, bool]:
    """The minimum of the estimated true loss, the summarised rows' quadratic model there, and whether it is suspect."""
    model = program.objective
    sample = correction.sample
    assert isinstance(model, LinearModel)
    assert sample is not None
    weighted = sample.weighted
    rows = Rows.join([weighted, *([held] if held else [])])
    total = float(rows.weights.sum())
    usual = float(np.mean(sample.rows.weights))
    if correction.checked is not None:
        # A misleading model may have thrown the point far away.
        earlier = program.constraints.clip(correction.checked)
        if not model.value(point.x, rows) <= model.value(earlier, rows):
            correction = correction.moved(earlier - point.x)
            point = replace(point, x=earlier)
    wild = wild_rows(rows)

    def estimated(rest: QuadraticModel | None, about: Array) -> SmoothFunction:
        others = None if rest is None else SmoothFunction.quadratic(rest, about)
        return SmoothFunction.of_rows(model, rows, others, rest.weight if rest else 0.0, wild)

    metric = Metric(estimated(correction.solved, point.x).expand(point.x).curvature)
    for _ in range(_MOST_SOLVES):
        x = point.x
        damping = metric.curvature * (_DAMPING * total)
        estimate = Estimate(correction, model, x, _leverage(model, weighted, metric, total, rng))
        rest = QuadraticModel(0.0, 0.0, estimate.offset, damping)
        smooth = estimated(correction.solved + rest if correction.solved else rest, x)
        point = (sqp := LineSearchSqp(program, smooth, point, gamma)).improve()
        correction = correction.moved(point.x - x)
        statistical = model.size * estimate.dispersion * usual
        metric = Metric(sqp.metric.curvature)
        moved = total * float((point.x - x) @ (metric.curvature @ (point.x - x)))
        if moved <= min(_SETTLED * (estimate.noise + statistical), 10 * statistical):
            break
    sampled = model.sweep(point.x, weighted).expansion
    summary = replace(sampled, value=0.0, gradient=sampled.gradient + estimate.offset)
    constant = np.append(np.zeros(model.width), [model.best_constant(rows)] * model.intercept)
    gain = abs(model.value(constant, rows) - model.value(point.x, rows))
    suspect = not 0.5 * (estimate.noise + moved) <= _DOUBTFUL * gain + statistical
    return point, summary + correction.solved if correction.solved else summary, suspect
