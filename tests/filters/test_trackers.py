import math
import pickle

import numpy as np
import pytest
from scipy import interpolate, signal

import ssqp_stream as ssqp
from tests import signals
from tests.signals import coloured, decibels, echo, regressors
from tests.support import needs_data

Filter = ssqp.SetMembershipFilter
PATH = np.random.default_rng(5).standard_normal(100) * 0.95 ** np.arange(100)


@needs_data
@pytest.mark.parametrize("name", signals.SYSTEMS)
@pytest.mark.slow
def test_a_short_filter_is_level_with_the_best_tuned_peer(name):
    shape, u, d, X, score = signals.system(name)
    best = max(score(errors) for peer in signals.PEERS.values() for errors in peer(X, d))
    assert score(Filter(**shape).process(u, d)[1]) >= best - 0.5


@pytest.mark.parametrize("phase", [0.0, 1j])
def test_bounded_noise_with_impulses_does_as_well_as_sm_nlms_without(phase):
    rng, path = np.random.default_rng(0), PATH[:8] * (1 + 0.5 * phase)
    u, noise = coloured(20_000) + phase * coloured(20_000, 1), rng.uniform(-0.1, 0.1, (20_000, 2)) @ [1, phase]
    clean, bound = np.convolve(u, path)[:20_000], np.abs(noise).max()
    adaptive = Filter(8, bound)
    output = adaptive.process(u, clean + noise + 20 * (rng.random(20_000) < 0.005))[0]
    assert decibels((clean + noise - output)[10_000:], signals.sm_nlms(u, clean + noise, 8, bound)[1][10_000:]) < 0.1
    assert (adaptive.bound, adaptive.statistics["too_tight"]) == (bound, False)


def test_the_bound_is_the_noise_s_while_a_tone_drifts():
    t, adaptive = np.arange(40_000), Filter(2, lags=False)
    d = np.sin(0.3143 * t) + 0.01 * np.random.default_rng(0).standard_normal(len(t))
    assert adaptive.process(np.c_[np.sin(0.314 * t), np.cos(0.314 * t)], d)[1][20_000:].std() < 0.012
    assert (0.015 < adaptive.bound < 0.035, adaptive.statistics["mechanism"]) == (True, "least_squares")


@pytest.mark.parametrize("taps", [8, 40, 200])
@pytest.mark.parametrize("kind", ["tone", "constant", "exact", "faint start", "dead channel", "complex", "zero"])
def test_awkward_signals_stay_stable(kind, taps):
    t, u = np.arange(30_000), coloured(30_000)
    inputs = {"tone": np.sin(0.3 * t), "constant": 0 * t + 2.0, "faint start": u * np.where(t < 9000, 1e-6, 1)}
    u = inputs.get(kind, u + 1j * coloured(30_000, 1) if kind == "complex" else u)
    clean = np.convolve(u, PATH[:taps])[:30_000] * (kind != "zero")
    d = clean + (kind != "exact") * 1e-3 * clean.std() * np.random.default_rng(1).standard_normal(30_000)
    output = Filter(taps).process(np.c_[u, 0 * u] if kind == "dead channel" else u, d)[0]
    assert np.isfinite(output).all()
    assert np.abs(output - clean)[-5000:].max() <= 0.01 * np.abs(clean).max()


def test_the_mechanism_is_the_one_whose_weights_predict():
    u = coloured(6000)
    d = echo(u, PATH[:4])[0]
    for given, mechanism in (
        ({}, "least_squares"),
        ({"gamma": math.inf}, "set_membership"),
        ({"constraints": [ssqp.NormBound(10.0)]}, "least_squares"),
        ({"constraints": [ssqp.NormBound(0.5)]}, "least_squares"),
    ):
        adaptive = Filter(4, **given)
        adaptive.process(u[:-1], d[:-1])
        assert adaptive.statistics["mechanism"] == mechanism
        assert adaptive.weights @ regressors(u, 4)[-1] == pytest.approx(adaptive.process(u[-1:], d[-1:])[0][0])
    assert np.linalg.norm(adaptive.weights) <= 0.5 + 1e-9


@pytest.mark.parametrize(
    "given",
    [
        {"taps": 130},
        {"taps": 130, "delay": "auto"},
        {"taps": 130, "constraints": [ssqp.CoefficientBounds(upper=1.0)]},
        {"taps": 128, "feedback": 2},
        {"taps": 33, "constraints": [ssqp.LinearBound(np.ones(33), 1, 1)]},
    ],
)
def test_chunks_and_a_resume_change_nothing_in_a_long_filter(given):
    u = coloured(24_000)
    d = echo(u, np.pad(PATH, (500 if "delay" in given else 0, 0)))[0] + 0.3
    d[17_000:19_000] += d.std() * coloured(2000, 3)
    u[6000] = d[15_000] = np.nan
    u[0] = u[9000] = 1e7
    expected, adaptive, outputs = Filter(**given).process(u, d)[0], Filter(**given), []
    edges = np.sort(np.random.default_rng(0).integers(0, len(u), 60))
    for own in zip(np.split(u, edges), np.split(d, edges), strict=True):
        outputs.append(adaptive.process(*own)[0])
        adaptive = pickle.loads(pickle.dumps(adaptive))
    np.testing.assert_array_equal(np.concatenate(outputs), expected)


@needs_data
@pytest.mark.parametrize("number", range(8))
@pytest.mark.slow
def test_double_talk_on_g168_paths(number):
    path = signals.echo_paths()[number]
    u, clean, added, during = signals.conversation(path, 8000, number % 3, (number + 2) % 3)
    assert decibels(clean[during], (clean - Filter(len(path)).process(u, clean + added)[0])[during]) >= 20


@needs_data
def test_the_living_room_and_recorded_single_talk():
    u, clean, near, during = signals.living_room()
    # SpeexDSP removes 12.6 dB at its best.
    assert decibels(clean[during], (clean - Filter(1024).process(u, clean + near)[0])[during]) >= 12.6
    far, near = signals.recording("farend_singletalk")
    assert decibels(near, Filter(1024).process(far, near)[1]) >= 21


@pytest.mark.parametrize("size", [0.2, 5, 100])
@pytest.mark.parametrize("taps", [4, 32, 130])
def test_an_offset_in_the_microphone_is_not_learnt(taps, size):
    u, adaptive = coloured(20_000), Filter(taps)
    clean = np.convolve(u, PATH[:taps])[:20_000]
    output = adaptive.process(u, echo(u, PATH[:taps])[0] + size * clean.std())[0]
    assert decibels(clean[-4000:], (clean - output)[-4000:]) > 33
    assert adaptive.statistics["offset"] == pytest.approx(size * clean.std(), rel=0.02)


@pytest.mark.parametrize("drift", [1e-4, -1e-4])
def test_a_drifting_clock_is_followed_through_double_talk(drift):
    u, t = coloured(100_000), np.arange(100_000)
    u = signal.lfilter(signal.firwin(31, 0.7), 1.0, u)
    fine = signal.resample_poly(np.convolve(u, np.pad(PATH, (40, 0))), 8, 1)
    clean = interpolate.CubicSpline(np.arange(len(fine)) / 8, fine)(t * (1 + drift))
    near = clean.std() * np.where(t > 85_000, 1, 0.01) * np.random.default_rng(2).standard_normal(len(t))
    assert decibels(clean[85_000:], (clean - Filter(256).process(u, clean + near)[0])[85_000:]) > 15


def test_a_late_echo_is_found_or_warned_of():
    u = coloured(70_000)
    early, late = (echo(u, np.pad(PATH, (lag, 0)))[0] for lag in (5280, 9000))
    with pytest.warns(UserWarning, match=r"comes 5,2\d\d samples late"):
        Filter(256).process(u, early)
    adaptive = Filter(256, delay="auto")
    assert decibels(early[20_000:], adaptive.process(u, early)[1][20_000:]) > 28
    assert 5280 - 64 < adaptive.statistics["delay"] <= 5280
    assert decibels(late[-8000:], adaptive.process(u, late)[1][-8000:]) > 28


@pytest.mark.filterwarnings("error")
def test_no_echo_is_no_late_echo():
    adaptive = Filter(64)
    adaptive.process(coloured(60_000), coloured(60_000, 1))
    assert adaptive.statistics["missed_echo"] is None


@needs_data
def test_a_recorded_delay_is_found():
    adaptive = Filter(1024, delay="auto")
    adaptive.process(*signals.recording("doubletalk"))
    assert 1857 - 256 < adaptive.statistics["delay"] < 1857


@pytest.mark.parametrize("taps", [8, 40, 130])
def test_a_real_filter_goes_on_with_complex_signals(taps):
    u, adaptive, padded = coloured(6000), Filter(taps), np.pad(PATH, (0, 30))[:taps]
    for own, path in ((u, padded), (u + 1j * coloured(6000, 1), 1j * padded)):
        adaptive.process(own, echo(own, path)[0])
    assert decibels(adaptive.weights.conj() - path, path) < -25


def test_a_periodic_input_does_not_move_a_delay_that_works():
    u, adaptive = np.tile(coloured(1000), 40), Filter(100, delay="auto")
    adaptive.process(u, echo(u, PATH)[0])
    assert adaptive.statistics["delay"] == 0


def test_accuracy_has_no_cliff_as_a_plant_s_filter_grows():
    u, rng = coloured(6000), np.random.default_rng(0)
    poles = 0.98 * np.exp(1j * np.array([0.2, 0.5, 0.9, 1.4]))
    d = signal.lfilter([1], np.poly(np.append(poles, poles.conj())).real, u + 0.01 * rng.standard_normal(6000))
    X = np.hstack([regressors(u, 2), regressors(d, 8, 1)])
    best = decibels(d[3000:], (d - X @ np.linalg.lstsq(X, d)[0])[3000:])
    for taps in (24, 25, 120, 121, 250):
        assert decibels(d[3000:], Filter(taps, feedback=8).process(u, d)[1][3000:]) > best - 1


@pytest.mark.parametrize("taps", [4, 40, 200])
@pytest.mark.parametrize(("place", "size"), [(0, 1e12), (1, 1e5), (10, 1e12), (3000, 60), (3000, 1e5), (3000, 1e30)])
@pytest.mark.parametrize("heard", [False, True])
def test_one_wild_input_stops_no_filter(taps, place, size, heard):
    u = coloured(12_000)
    wild = np.where(np.arange(len(u)) == place, size, u)
    clean = np.convolve(wild if heard else u, PATH[:taps])[: len(u)]
    output = Filter(taps).process(wild, clean + 0.1 * np.random.default_rng(0).standard_normal(len(u)))[0]
    assert decibels(clean[-2000:], (clean - output)[-2000:]) > 40


@pytest.mark.parametrize("seed", range(4))
def test_impulses_cost_a_bounded_filter_nothing(seed):
    rng, u = np.random.default_rng(seed), coloured(12_000, seed)
    clean, noise = np.convolve(u, PATH[:64])[: len(u)], rng.uniform(-0.5, 0.5, len(u))
    impulses = (rng.random(len(u)) < 0.005) * 2 * clean.std() * rng.standard_normal(len(u))
    plain = clean + noise - signals.sm_nlms(u, clean + noise, 64, 0.5)[1]
    output = Filter(64, 0.5).process(u, clean + noise + impulses)[0]
    assert decibels((clean - output)[-3000:], (clean - plain)[-3000:]) < 1


@needs_data
def test_constant_double_talk_is_cancelled_as_well_as_by_speex():
    removed = [decibels(clean, clean - Filter(1024).process(u, clean + near)[0]) for u, clean, near in signals.mixes()]
    # SpeexDSP's mean is 10.1 dB at its best.
    assert (np.mean(removed) >= 10.1, min(removed) > 0) == (True, True)


@needs_data
@pytest.mark.parametrize("taps", [64, 256])
def test_a_loud_near_speaker_from_the_first_sample_adds_no_echo(taps):
    near, u = (clip[8000:40_000] for clip in signals.talkers(8000)[:2])
    clean = signal.lfilter(signals.echo_paths()[0], 1.0, u)
    assert decibels(clean, clean - Filter(taps).process(u, clean + 2 * clean.std() / near.std() * near)[0]) > 0


def test_a_muted_filter_says_so_and_has_the_weights_that_predict():
    u, adaptive, muted = coloured(3000), Filter(40), 0
    d = echo(u, PATH[:40])[0] * np.where(np.arange(3000) < 2500, 1, -0.1)
    adaptive.process(u[:2500], d[:2500])
    for t, x in enumerate(regressors(u, 40)[2500:], 2500):
        muted += adaptive.statistics["mechanism"] == "none"
        assert adaptive.weights @ x == pytest.approx(adaptive.process(u[[t]], d[[t]])[0][0])
    assert 0 < muted < 500
