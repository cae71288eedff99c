import math
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest

import ssqp_stream as ssqp
from tests import signals
from tests.signals import coloured, decibels, echo, misalignments, regressors, time_to
from tests.support import needs_data

Filter = ssqp.SetMembershipFilter
PATH = np.random.default_rng(5).standard_normal(16) * 0.8 ** np.arange(16)


@pytest.mark.parametrize("phase", [0.0, 1j])
def test_window_one_is_sm_nlms(phase):
    u = coloured(3000) + phase * coloured(3000, 1)
    d, bound = echo(u, PATH * (1 + 0.5 * phase))
    adaptive = Filter(16, bound, window=1, gate=False, gamma=math.inf)
    weights, errors = signals.sm_nlms(u, d, 16, bound)
    np.testing.assert_allclose(adaptive.process(u, d)[1], errors, rtol=0, atol=1e-10)
    np.testing.assert_allclose(adaptive.weights, weights[-1], rtol=0, atol=1e-10)


def test_a_windowed_step_is_cvxpys():
    u = coloured(120)
    d, X = np.convolve(u, PATH)[:120] + np.random.default_rng(0).uniform(-0.1, 0.1, 120), regressors(u, 16)
    constraints = [ssqp.CoefficientBounds(lower=PATH - 0.05), ssqp.LinearBound(np.ones(16), PATH.sum(), PATH.sum())]
    adaptive, updates = Filter(16, 0.1, window=24, gate=False, gamma=math.inf, constraints=constraints), 0
    adaptive.process(u[:1], d[:1])
    for t in range(1, 120):
        before, w, rows = adaptive.weights, cp.Variable(16), slice(max(0, t - 23), t + 1)
        if abs(adaptive.process(u[[t]], d[[t]])[1][0]) > 0.1:
            limits = [cp.abs(d[rows] - X[rows] @ w) <= 0.1, w >= PATH - 0.05, cp.sum(w) == PATH.sum()]
            cp.Problem(cp.Minimize(1e4 * cp.sum_squares(w - before)), limits).solve(
                cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
            )
            np.testing.assert_allclose(adaptive.weights, w.value, atol=1e-7)
            updates += 1
    assert updates > 10


@pytest.mark.parametrize("given", [True, False])
def test_chunks_a_resume_and_the_scale_change_nothing(given):
    u = coloured(10_000)
    d, bound = echo(u, PATH, impulses=0.005)
    d[5000:] *= -1
    whole = Filter(16, bound if given else None)
    expected = whole.process(u, d)[0]
    for size in (1, 7):
        adaptive, outputs = Filter(16, bound if given else None), []
        for start in range(0, len(u), size):
            adaptive = pickle.loads(pickle.dumps(adaptive)) if start == 4900 else adaptive
            outputs.append(adaptive.process(u[start : start + size], d[start : start + size])[0])
        np.testing.assert_array_equal(np.concatenate(outputs), expected)
    for scale in (1e-6, 1e6):
        scaled = Filter(16, scale * bound if given else None)
        scaled.process(scale * u, scale * d)
        np.testing.assert_allclose(scaled.weights, whole.weights, atol=1e-9)


def final(adaptive, u, d, path):
    adaptive.process(u[:-4000], d[:-4000])
    return misalignments(adaptive, u[-4000:], d[-4000:], path, 200).mean()


@needs_data
@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("number", range(8))
@pytest.mark.slow
def test_g168_echo_paths(number, given):
    paths, count = signals.echo_paths(), 20_000
    path, u = paths[number], coloured(count + 2000, number)
    d, bound = echo(u[:count], path, number)

    def new(bound):
        return Filter(len(path), bound if given else None)

    textbook = 10 * np.log10(
        ((signals.sm_nlms(u[:count], d, len(path), bound)[0] - path) ** 2).sum(axis=1) / (path @ path)
    )
    adaptive = new(bound)
    first = time_to(misalignments(adaptive, u[:1000], d[:1000], path))
    clean = final(adaptive, u[1000:count], d[1000:], path)
    assert first <= time_to(textbook, every=1) / 5
    assert clean <= textbook[-4000:].mean() - 5
    assert adaptive.statistics["updates"] <= 0.1 * count
    assert final(new(bound), u[:count], echo(u[:count], path, number, 0.005)[0], path) <= clean + 4

    other = np.pad(paths[(number + 1) % 8], (0, 128))[: len(path)]
    after = echo(u, other * np.linalg.norm(path) / np.linalg.norm(other))[0]
    assert (
        time_to(misalignments(adaptive, u[count:], after[count:], other * np.linalg.norm(path) / np.linalg.norm(other)))
        <= 3 * first
    )

    voice = signals.speech(96_000)
    (quiet, bound), noisy = echo(voice, path, number), echo(voice, path, number, 0.005)[0]
    assert final(new(bound), voice, noisy, path) <= final(new(bound), voice, quiet, path) + 4


@needs_data
@pytest.mark.slow
def test_recorded_echo():
    far, near = signals.recording("farend_singletalk")
    assert decibels(near, Filter(1024).process(far, near)[1]) >= decibels(
        near, signals.best_nlms(regressors(far, 1024), near)
    )
    far, near = signals.recording("doubletalk")
    assert decibels(Filter(1024, delay=1700).process(far, near)[1], near) < 0


@needs_data
def test_double_talk_never_adds_echo():
    far, near = signals.recording("doubletalk")
    error = Filter(1024, delay=1700).process(far, near)[1]
    assert max(decibels(error[k : k + 8000], near[k : k + 8000]) for k in range(0, len(near) - 8000, 8000)) < 0


def converged():
    u = coloured(12_000)
    d, bound = echo(u, PATH)
    adaptive = Filter(16, bound)
    adaptive.process(u[:6000], d[:6000])
    return adaptive, u[6000:].copy(), d[6000:].copy()


def test_silence_changes_nothing():
    adaptive, u, d = converged()
    adaptive.process(np.zeros(16), np.full(16, np.nan))
    before = adaptive.weights
    adaptive.process(np.zeros(400_000), np.zeros(400_000))
    np.testing.assert_array_equal(adaptive.weights, before)
    adaptive.process(u, d)
    assert decibels(adaptive.weights - PATH, PATH) < -30


def test_double_talk_is_undone():
    adaptive, u, d = converged()
    d[:1500] += d.std() * np.random.default_rng(9).standard_normal(1500)
    assert misalignments(adaptive, u[:2500], d[:2500], PATH, 50).max() < -25


def test_nan_poisons_nothing():
    adaptive, u, d = converged()
    u[100], d[300] = np.nan, np.inf
    output, error = adaptive.process(u, d)
    assert np.isfinite([output, error]).all()
    assert adaptive.statistics["skipped"] == 2
    assert decibels(adaptive.weights - PATH, PATH) < -30


def test_a_bound_too_tight_degrades_gently_and_is_reported():
    u = coloured(10_000)
    d, bound = echo(u, PATH)
    tight = Filter(16, bound / 1000)
    assert final(tight, u, d, PATH) < -25
    assert tight.statistics["too_tight"]
    assert not converged()[0].statistics["too_tight"]


def test_channels_delay_feedback_and_pcm():
    rng = np.random.default_rng(0)
    u, d = rng.integers(-32768, 32767, (3000, 2), dtype=np.int16), np.zeros(3000)
    for t in range(7, 3000):
        d[t] = u[t - 5, 0] / 32768 - 0.5 * (u[t - 6, 1] / 32768) + 0.6 * d[t - 1]
    adaptive = Filter(3, 1e-6, delay=5, feedback=1, pcm=True)
    adaptive.process(u, d)
    np.testing.assert_allclose(adaptive.weights, [1, 0, 0, 0, -0.5, 0, 0.6], atol=1e-4)


def test_a_beamformer_keeps_its_look_direction_and_norm():
    rng = np.random.default_rng(0)
    look, jammer = np.exp(1j * np.pi * np.outer(np.sin([0.2, -0.7]), np.arange(6)))
    X = 10 * rng.standard_normal((3000, 1)) * jammer + 0.1 * (
        rng.standard_normal((3000, 6)) + 1j * rng.standard_normal((3000, 6))
    )
    adaptive = Filter(1, 0.1, constraints=[ssqp.LinearBound(look, 1, 1), ssqp.NormBound(0.45)])
    for part in np.split(X, 100):
        adaptive.process(part, np.zeros(30))
        assert np.vdot(adaptive.weights, look) == pytest.approx(1, abs=1e-8)
        assert np.linalg.norm(adaptive.weights) <= 0.45 * (1 + 1e-9)
    assert abs(np.vdot(adaptive.weights, jammer)) < 0.01


def test_integers_against_a_bound_warn_until_their_meaning_is_given(recwarn):
    u = np.random.default_rng(0).integers(-1000, 1000, 500, dtype=np.int32)
    with pytest.warns(UserWarning, match="pcm=False"):
        guessed = Filter(1, 1.0).process(u, 3 * u)[0]
    np.testing.assert_array_equal(Filter(1, 1.0, pcm=True).process(u, 3 * u)[0], guessed)
    readings = pickle.loads(pickle.dumps(Filter(1, 1.0, pcm=False)))
    assert readings.process(u, 3 * u)[0][-1] == pytest.approx(3 * u[-1])
    assert not recwarn


def test_as_many_inputs_as_taps_warn_until_lags_is_given():
    u = np.random.default_rng(0).standard_normal((500, 3))
    for lags, size in ((None, 3), (False, 3), (True, 9)):
        adaptive = Filter(3, lags=lags)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            adaptive.process(u, u[:, 0])
        assert (len(adaptive.weights), len(said)) == (size, lags is None)
    with pytest.raises(ssqp.InputError, match="Without lags"):
        Filter(2, lags=False).process(u, u[:, 0])
