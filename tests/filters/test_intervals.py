import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.signal import lfilter

import ssqp_stream as ssqp
from tests.signals import coloured, regressors

Filter = ssqp.SetMembershipFilter
PATH = np.array([1, -0.5, 0.25, 0.1, -0.2, 0.05])


def plant(count, seed=0, noise=0.05):
    u = coloured(count, seed)
    return u, np.convolve(u, PATH)[:count] + np.random.default_rng(seed).uniform(-noise, noise, count)


def extreme(cost, X, d, bound):
    return linprog(cost, np.vstack([X, -X]), np.append(d + bound, bound - d), bounds=(None, None))


@settings(max_examples=40)
@given(
    st.integers(1, 5), st.integers(0, 999), st.floats(-8, 8), st.floats(-7, 1), st.sampled_from([0, 1e-5, 1e-2]),
    st.sampled_from(["uniform", "extreme", "constant", "against"]),
    st.sampled_from(["white", "offset", "binary", "tone"]),
)  # fmt: skip
@pytest.mark.slow
def test_the_intervals_never_miss(size, seed, unit, noise, drift, errors, inputs):
    rng, bound = np.random.default_rng(seed), 10 ** (unit + noise)
    u = {"white": rng.normal(size=400), "offset": 1e3 + rng.normal(size=400), "binary": rng.choice([0.0, 1.0], 400)}
    u = 10**unit * u.get(inputs, np.sin(0.3 * np.arange(400)))
    truth = rng.normal(size=size) + drift * np.cumsum(rng.choice([-1, 1, 1], (400, size)), axis=0)
    shapes = {"uniform": rng.uniform(-1, 1, 400), "extreme": rng.choice([-1, 1], 400), "constant": np.ones(400)}
    d = (regressors(u, size) * truth).sum(axis=1) + bound * shapes.get(errors, np.sign(u))
    adaptive = Filter(size, bound, guarantee=True, drift=drift)
    for start, stop in ((0, 3), (3, 20), (20, 400)):
        adaptive.process(u[start:stop], d[start:stop])
        low, high = adaptive.intervals.T
        assert ((low <= truth[stop - 1]) & (truth[stop - 1] <= high)).all()
    assert adaptive.statistics["faults"] == 0


@pytest.mark.parametrize("seed", range(3))
def test_the_intervals_are_nearly_those_of_all_samples_in_bounded_memory(seed):
    (u, d), adaptive = plant(6000, seed), Filter(6, 0.05, guarantee=True)
    adaptive.process(u, d)
    exact = [[sign * extreme(sign * row, regressors(u, 6), d, 0.05).fun for sign in (1, -1)] for row in np.eye(6)]
    assert (np.diff(adaptive.intervals) <= 2 * np.diff(exact)).all()
    assert (np.diff(adaptive.intervals) >= 0.999 * np.diff(exact)).all()
    assert len(pickle.dumps(adaptive)) < 50_000


@pytest.mark.parametrize("change", [0.2, 0.004])
def test_a_fault_is_reported_when_an_lp_first_fails_and_the_set_starts_again(change):
    (u, d), adaptive = plant(3000), Filter(6, 0.05, guarantee=True)
    d += change * u * (np.arange(3000) >= 2000)
    adaptive.process(u, d)
    X, at = regressors(u, 6), adaptive.statistics["last_fault"]
    assert [extreme(np.zeros(6), X[5:stop], d[5:stop], 0.05).success for stop in (at, at + 1)] == [True, False]
    assert adaptive.statistics["faults"] == 1
    low, high = adaptive.intervals.T
    assert ((low < PATH + change * np.eye(6)[0]) & (PATH + change * np.eye(6)[0] < high) & (high - low < 0.01)).all()


def test_chunks_readings_gaps_and_a_start_in_mid_signal_change_nothing():
    u, d = (own[100:] for own in plant(1600))
    u[700], d[900], d[1200] = np.nan, np.nan, 9
    whole, parts = (Filter(6, 0.05, guarantee=True, drift=1e-6) for _ in range(2))
    whole.process(u, d)
    for start in range(0, len(u), 97):
        parts.process(u[start : start + 97], d[start : start + 97])
        assert parts.intervals.shape == (6, 2)
        parts = pickle.loads(pickle.dumps(parts))
    np.testing.assert_array_equal(parts.intervals, whole.intervals)
    assert (parts.statistics["faults"], parts.statistics["last_fault"]) == (1, 1200)


def test_a_weight_that_the_input_says_nothing_of_is_unbounded():
    adaptive = Filter(2, 0.1, guarantee=True)
    adaptive.process(np.ones(2000), np.ones(2000))
    assert np.isinf(adaptive.intervals).all()


def test_a_hard_bound_alone_reports_a_window_that_no_weights_fit():
    (u, d), faults = plant(4000), []
    for change in (0, 0.2):
        adaptive = Filter(6, 0.05, gamma=math.inf, gate=False)
        adaptive.process(u, d + change * u * (np.arange(4000) >= 2000))
        faults.append(adaptive.statistics["last_fault"])
    assert (faults[0], 2000 <= faults[1] < 2050) == (None, True)


@pytest.mark.parametrize(
    ("given", "signal", "mend"),
    [
        ({"guarantee": True}, 1.0, "needs a bound"),
        ({"bound": 1, "drift": 0.1}, 1.0, "set guarantee"),
        ({"bound": 1, "guarantee": True, "delay": "auto"}, 1.0, "as a number"),
        ({"bound": 1, "guarantee": True}, 1j, "real signals"),
    ],
)
def test_what_cannot_be_guaranteed_is_refused(given, signal, mend):
    with pytest.raises(ssqp.InputError, match=mend):
        Filter(4, **given).process([signal], [signal])


STEADY = {
    "set point": lambda t: 0 * t + 1.0,
    "far set point": lambda t: 0 * t + 1e4,
    "off": lambda t: 0.0 * t,
    "sine": lambda t: np.sin(0.3 * t),
    "printed sine": lambda t: np.sin(0.3 * t).round(6),
    "jitter": lambda t: 1 + 1e-7 * np.cos(t**2.0),
}


@pytest.mark.parametrize("name", STEADY)
@pytest.mark.parametrize("jump", [0.25, 5.0])
def test_a_fault_is_seen_though_the_input_leaves_weights_unbounded(name, jump):
    u = STEADY[name](np.arange(3000))
    d = np.convolve(u, PATH)[:3000] + np.random.default_rng(0).uniform(-0.05, 0.05, 3000)
    adaptive = Filter(6, 0.05, guarantee=True)
    adaptive.process(u[:2000], d[:2000])
    assert adaptive.statistics["faults"] == 0
    adaptive.process(u[2000:2001], d[2000:2001] + jump)
    assert adaptive.statistics["last_fault"] == 2000


def fed_back(u, seed=0):
    """A plant with two poles, and a meter whose noise is always at its bound."""
    return lfilter([0.5, 0.2], [1, -1.2, 0.5], u) + np.random.default_rng(seed).choice([-0.05, 0.05], len(u))


@pytest.mark.parametrize("u", [coloured(3000), np.ones(3000)], ids=["varied", "steady"])
def test_noise_that_is_fed_back_raises_no_alarm_and_a_fault_does(u):
    adaptive, d = Filter(2, 0.05, feedback=2, guarantee=True), fed_back(u)
    adaptive.process(u[:2000], d[:2000])
    low, high = adaptive.intervals.T
    assert ((low <= [0.5, 0.2, 1.2, -0.5]) & (high >= [0.5, 0.2, 1.2, -0.5])).all()
    assert (adaptive.statistics["faults"], adaptive.statistics["too_tight"]) == (0, False)
    adaptive.process(u[2000:2001], d[2000:2001] + 1)
    assert adaptive.statistics["last_fault"] == 2000


@pytest.mark.parametrize("feedback", [0, 2])
@pytest.mark.parametrize("seed", range(2))
def test_the_stated_outliers_raise_no_alarm_and_a_lasting_change_does(feedback, seed):
    u, gain = coloured(4000, seed), np.where(np.arange(4000) < 3000, 1, 3)
    d = fed_back(gain * u, seed) if feedback else plant(4000, seed)[1] + (gain - 1) * u
    truth = np.array([0.5, 0.2, 1.2, -0.5]) if feedback else PATH
    d[[500, 501 + 40 * seed, 1700, 1707]] += [9, 0.09, -3, 100]
    adaptive = Filter(len(truth) - feedback, 0.05, feedback=feedback, guarantee=True, outliers=2)
    for part in np.split(np.arange(3000), 6):
        adaptive.process(u[part], d[part])
        adaptive = pickle.loads(pickle.dumps(adaptive))
        assert ((adaptive.intervals[:, 0] <= truth) & (truth <= adaptive.intervals[:, 1])).all()
    assert adaptive.statistics["faults"] == 0
    adaptive.process(u[3000:], d[3000:])
    assert adaptive.statistics["faults"] == 1
    assert 3002 <= adaptive.statistics["last_fault"] < 3030


def test_an_intercept_has_a_weight_and_an_interval():
    (u, d), adaptive = plant(2000), Filter(6, 0.05, guarantee=True, intercept=True)
    adaptive.process(u, d + 20)
    np.testing.assert_allclose(adaptive.weights, [*PATH, 20], atol=0.02)
    assert adaptive.intervals[-1, 0] < 20 < adaptive.intervals[-1, 1] < 20.01
    assert adaptive.statistics["faults"] == 0
