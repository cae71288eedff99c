"""A stream's state, carried over to a model that has gained columns. They come last, but before the intercept."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from ssqp_stream.kernels.tracking.layout import WEIGHT, Bank
from ssqp_stream.problem.hessian import QuadraticModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.kalman.banks import mean_loss
from ssqp_stream.solvers.kalman.method import TrackingState
from ssqp_stream.solvers.newton.checked import CheckedNewtonState
from ssqp_stream.solvers.newton.correction import Correction
from ssqp_stream.solvers.newton.method import OnlineNewtonState
from ssqp_stream.solvers.online.columns import rearranged
from ssqp_stream.solvers.online.method import Progress
from ssqp_stream.solvers.paper.sparse_skip import SparseSkip
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate

# Past this many columns, learning each row by itself is slower than rounds are.
_MOST_TRACKED = 256


def widened(value: Any, before: int, model: LinearModel) -> Any:
    """Any part of a dense method's state, from `before` columns to the model's. No row so far had the new ones."""
    return rearranged(value, np.append(np.arange(before), np.full(model.width - before, -1)), before, model.intercept)


def outgrows_hessian(state: Progress, before: int, model: LinearModel) -> bool:
    return before <= WIDE < model.width and not state.widens_itself


def _as_newton(state: TrackingState, model: LinearModel) -> Progress:
    own = Bank(*state.banks)
    weight = float(own.scalars[0, WEIGHT])
    common = {f.name: getattr(state, f.name) for f in fields(Progress)}
    summary = mean_loss(own, 0, state.point.x, model.intercept) * weight if weight else None
    if model.quadratic:
        return OnlineNewtonState(**common, summary=summary)
    return CheckedNewtonState(**common, summary=summary, correction=Correction(solved=summary))


def grown(state: Progress, before: int, program: Program, settings: Settings) -> Progress:
    """A model that is now too wide for its method goes on by Newton or SSQP-Skip, from the same coefficients."""
    model = program.objective
    assert isinstance(model, LinearModel)
    if type(state) is TrackingState and before < model.width > _MOST_TRACKED and not isinstance(settings.memory, str):
        state = _as_newton(state, model)
    if before == model.width or state.widens_itself:
        return state
    wider: Progress = widened(state, before, model)
    if not outgrows_hessian(state, before, model):
        return wider
    method = SparseSkip(replace(program, start=wider.model.x), settings)
    used = state.tally.used
    summary = getattr(wider, "summary", None)
    curvature = getattr(wider, "curvature", None)
    if held := getattr(wider, "held", None):
        own = model.resized(before).sweep(state.model.x, held.with_features(held.features[:, :before])).expansion
        summary = summary + widened(own, before, model)
    if summary := summary or (curvature and QuadraticModel(1.0, 0.0, wider.model.x, curvature)):
        method.warm_start(summary, state.tally)
    blank = Iterate(np.empty(0), method.state.model.multipliers, state.model.qp_solves)
    return replace(
        method.saved(),
        point=blank,
        model=blank,
        t=used,
        rounds=state.rounds,
        tally=state.tally,
        recent_loss=state.recent_loss,
    )
