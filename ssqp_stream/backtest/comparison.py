"""The losses of a backtest's model and baselines, and which of them wins."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from ssqp_stream.arrays import Array
from ssqp_stream.backtest.baselines import Baselines, Season
from ssqp_stream.backtest.replay import Outcomes, replay
from ssqp_stream.errors import InputError
from ssqp_stream.jobs.spec import Job
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Logistic, Loss
from ssqp_stream.problem.rows import Rows
from ssqp_stream.result import Result, finite
from ssqp_stream.runtime.serving.ordering import FIRST_COUNT
from ssqp_stream.solvers.serving.intervals import Interval
from ssqp_stream.text import listed
from ssqp_stream.validation import duration_seconds

MODEL = "model"
TITLES = {MODEL: "the model", "constant": "the constant", "last_label": "the last label", "seasonal": "the last season"}
# Under a link a label of 0 is no prediction. So it is blended with the constant, by the best of these shares.
_BLENDS = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.99)
# The fields of the run's result that a backtest repeats.
_REPEATED = ("status", "method", "rows", "events", "labels", "rejections", "warning", "advice", "message", "seconds")


class Backtest(NamedTuple):
    """Its result, and for a plot each judged event's weight, its loss by each predictor, and whether it was covered."""

    result: Result
    weights: Array
    losses: Mapping[str, Array]
    covered: Array | None


def _season(text: str) -> Season:
    if text.isdecimal() and int(text):
        return Season(int(text), timed=False)
    if seconds := duration_seconds(text):
        return Season(seconds, timed=True)
    raise InputError(f"--season cannot be {text!r:.40}. Give a number of rows, or a duration such as 7d.")


def _losses(loss: Loss, predictor: Array, target: Array) -> Array:
    rows = Rows.of(np.empty((len(target), 0)), np.ascontiguousarray(target))
    return np.asarray(LinearModel(loss, 0, True)._at(np.ascontiguousarray(predictor), rows)[0])


def _link(loss: Loss, mean: Array) -> Array:
    return np.asarray(logit(mean) if isinstance(loss, Logistic) else np.log(mean)) if loss.linked else mean


def _predictors(outcomes: Outcomes, judged: Array, loss: Loss, season: Season | None) -> dict[str, Array]:
    """Of the judged events, with their offsets."""
    baselines = Baselines(outcomes, loss)
    constant = baselines.constant()
    means = {"last_label": baselines.last_label(constant)}
    if season:
        means["seasonal"] = baselines.seasonal(season, constant)

    def predictor(mean: Array) -> Array:
        return np.asarray(_link(loss, mean[judged]) + baselines.offset[judged])

    def total(candidate: Array) -> float:
        return float(outcomes.weight[judged] @ _losses(loss, candidate, outcomes.target[judged]))

    found = {MODEL: outcomes.predictor[judged], "constant": predictor(constant)}
    for name, mean in means.items():
        shares = _BLENDS if loss.linked else (1.0,)
        found[name] = min((predictor(share * mean + (1 - share) * constant) for share in shares), key=total)
    return found


def _scores(losses: Array, errors: Array, weights: Array) -> dict[str, float | None]:
    half = len(weights) // 2
    return {
        "loss": finite(float(np.average(losses, weights=weights))),
        "later_loss": finite(float(np.average(losses[half:], weights=weights[half:]))),
        "mean_absolute_error": finite(float(np.average(np.abs(errors), weights=weights))),
    }


def _winners(scores: Mapping[str, Mapping[str, Any]], field: str) -> list[str]:
    """The baselines that are no worse than the model, best first."""
    losses = {name: np.inf if score[field] is None else score[field] for name, score in scores.items()}
    return sorted((name for name in losses if name != MODEL and losses[name] <= losses[MODEL]), key=losses.__getitem__)


def _verdict(scores: Mapping[str, Mapping[str, Any]]) -> str:
    overall, later = ([TITLES[name] for name in _winners(scores, field)] for field in ("loss", "later_loss"))
    if later:
        period = "" if overall else " in the later half"
        return (
            f"A baseline wins{period}: the model does no better than {listed(later)}."
            ' Try other features, lags of the target, or memory = "auto".'
        )
    if overall:
        return f"A baseline wins over all the events: {listed(overall)}. The model wins in the later half."
    best = min((name for name in scores if name != MODEL), key=lambda name: scores[name]["loss"] or np.inf)
    gain = 1 - scores[MODEL]["loss"] / scores[best]["loss"]
    return f"The model wins. Its loss is {gain:.1%} below that of {TITLES[best]}, which is the best baseline."


def _covered(interval: Interval, target: Array) -> Array:
    """1 or 0, and NaN for an event that had no interval."""
    return np.where(np.isnan(interval.lower), np.nan, (interval.lower <= target) & (target <= interval.upper))


def _coverage(interval: Interval, covered: Array) -> dict[str, float | None]:
    tested = ~np.isnan(covered)
    if not tested.any():
        return {"coverage": None, "mean_width": None}
    widths = interval.upper[tested] - interval.lower[tested]
    return {"coverage": float(covered[tested].mean()), "mean_width": finite(float(widths.mean()))}


def backtest(job: Job, season: str | None, callback: Callable[[Result], object] | None = None) -> Backtest:
    period = _season(season) if season else None
    run, recorder = replay(job, callback)
    result = Result({key: run[key] for key in _REPEATED if key in run})
    if run["status"] == "infeasible":
        return Backtest(result, np.empty(0), {}, None)
    outcomes = recorder.outcomes
    if outcomes is None or np.isnan(outcomes.predictor).all():
        raise InputError("No event that got a label was predicted after any label had come. Give it more history.")
    if period and period.timed and outcomes.time.max() < FIRST_COUNT / 2:
        raise InputError("This job counts its delay in rows, so give --season as a number of rows too.")
    tested = np.flatnonzero(~np.isnan(outcomes.predictor) & (outcomes.number >= outcomes.known[0]))
    judged = tested[np.argsort(outcomes.number[tested])]
    events = outcomes[judged]
    loss = recorder.loss
    with np.errstate(all="ignore"):
        predictors = _predictors(outcomes, judged, loss, period)
        losses = {name: _losses(loss, predictor, events.target) for name, predictor in predictors.items()}
        errors = {name: loss.response(predictor) - events.target for name, predictor in predictors.items()}
        scores = {name: _scores(losses[name], errors[name], events.weight) for name in predictors}
    winners = _winners(scores, "loss")
    result.update(loss=loss.name, judged=len(events), scores=scores, best=[*winners, MODEL][0])
    result["verdict"] = _verdict(scores)
    covered = None
    if interval := recorder.interval_of(events):
        covered = _covered(interval, events.target)
        result["interval"] = {"level": run["interval"]["level"], **_coverage(interval, covered)}
    return Backtest(result, events.weight, losses, covered)
