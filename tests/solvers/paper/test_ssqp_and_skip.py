import numpy as np
import pytest

import ssqp_stream as ssqp
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.stream import Stream
from ssqp_stream.solvers.paper.schedules import Schedule
from ssqp_stream.solvers.select import stream_method
from ssqp_stream.solvers.settings import Settings
from tests import paper

BATCH = 4


def settings(**given):
    return Settings(**{"precondition": False, "L": 2.0, "mu": 1.0, "gamma": 50.0, "batch_size": BATCH} | given)


def rounds(method, count):
    """Yields each round's plan and minibatches, after the method has absorbed them."""
    A, b = paper.samples(100_000)
    start = 0
    for _ in range(count):
        plan = method.plan()
        rows = Rows.of(A[start : start + plan.rows], b[start : start + plan.rows])
        method.absorb(plan, [plan.work(method.program.objective, 0, [rows])])
        yield plan, [(A[i : i + BATCH], b[i : i + BATCH]) for i in range(start, start + plan.rows, BATCH)]
        start += plan.rows


# The small γ is below ‖λ‖₁, so its QPs need their slack.
@pytest.mark.parametrize("gamma", [50.0, 0.1])
@pytest.mark.parametrize(
    ("given", "eta"),
    [
        ({}, lambda t: 2 / (t + 32 + 1)),
        ({"mu": 0.0, "horizon": 40}, lambda t: 1 / (4 * 2.0) / np.sqrt(40)),
        ({"mu": 0.0, "step_size": 0.5}, lambda t: 0.5 / np.sqrt(t + 1)),
    ],
)
def test_ssqp_is_algorithm_1(given, eta, gamma):
    method = stream_method(paper.program(), settings(method="ssqp", gamma=gamma, **given))
    ours, batches = [], []
    for _, own in rounds(method, 40):
        ours.append(method.state.point.x)
        batches += own
    theirs, average = paper.algorithm_1(batches, eta, gamma)
    np.testing.assert_allclose(ours, theirs, atol=1e-7)
    np.testing.assert_allclose(method.state.average, average, atol=1e-7)


@pytest.mark.parametrize(("gamma", "kickstart"), [(50.0, 0), (50.0, 5), (0.1, 0)])
def test_skip_is_algorithm_2(gamma, kickstart):
    method = stream_method(paper.program(), settings(gamma=gamma, kickstart=kickstart))
    ours, batches, coins = [], [], []
    for plan, own in rounds(method, 40):
        if batches:
            coins += [0] * (plan.steps - 1) + [1]
            ours.append(method.state.point.x)
        batches += own
        assert paper.g(method.state.model.x).max() <= 1e-9
    theirs = paper.algorithm_2(batches, coins, 2.0, 1.0, gamma, kickstart)
    assert all(coins[:kickstart])
    assert sum(coins) < len(coins) / 2
    np.testing.assert_allclose(ours, np.array(theirs)[np.flatnonzero(coins)], atol=1e-7)


@pytest.mark.parametrize(("method", "steps"), [("skip", (3200, 102_400)), ("ssqp", (100, 1600))])
@pytest.mark.slow
def test_squared_error_falls_as_one_over_t(method, steps):
    """In 20 variables, so that three seeds measure the error to a fifth. The optimum is 0, on the constraint."""
    errors, solver = np.zeros(2), {"method": method, "precondition": False, "L": 1.0, "mu": 1.0, "batch_size": 16}
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((16 * steps[1], 20))
        y = 0.1 * X.sum(axis=1) + rng.standard_normal(len(X))
        model = ssqp.ConstrainedRegressor(ssqp.LinearBound(np.ones(20), upper=0), fit_intercept=False, solver=solver)
        for k, part in enumerate(np.split(np.arange(len(X)), [16 * steps[0]])):
            errors[k] += (model.partial_fit(X[part], y[part]).coef_ ** 2).sum()
    assert np.log(errors[1] / errors[0]) / np.log(steps[1] / steps[0]) == pytest.approx(-1, abs=0.2)


@pytest.mark.parametrize("steps", [10_000, 1_000_000])
def test_skip_solves_four_root_t_qps(steps):
    schedule, t, solves = Schedule(settings()), 0, 0
    while t < steps:
        t, solves = t + len(schedule.steps_to_next_qp(t)), solves + 1
    assert solves == pytest.approx(4 * np.sqrt(steps), rel=0.12)


@pytest.mark.parametrize("method", ["ssqp", "skip"])
def test_given_l_and_mu_apply_in_the_metric(method):
    stream = Stream(stream_method(paper.program(), Settings(method=method, L=1.5, mu=1.0)))
    stream.feed(Rows.of(*paper.samples(100_000)))
    np.testing.assert_allclose(stream.progress().model.x, paper.optimum(), atol=0.02)
