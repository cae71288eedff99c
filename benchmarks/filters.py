"""The set-membership filter beside other adaptive filters."""

import ctypes
import math
from functools import partial

import numpy as np
import padasip
import pydaptivefiltering
from scipy.optimize import linprog
from scipy.signal import lfilter

from benchmarks.harness import markdown, race, timed
from ssqp_stream import Beamformer, CoefficientBounds, LinearBound, NormBound, SetMembershipFilter
from tests import signals
from tests.signals import best_nlms, coloured, decibels, echo, regressors


def speed(folder):
    path, u = signals.echo_paths()[0], coloured(1_000_000)
    (d, bound), few = echo(u, path), 20_000
    X = np.ascontiguousarray(regressors(u[:few], 64))
    entrants = {
        "Ours, window 1": lambda: SetMembershipFilter(64, bound, 1, gate=False, gamma=math.inf).process(u, d),
        "pydaptivefiltering SM-NLMS": lambda: pydaptivefiltering.SMNLMS(63, bound, 1e-9).optimize(u[:few], d[:few]),
        "Ours, default window": lambda: SetMembershipFilter(64, bound).process(u[:few], d[:few]),
        "pydaptivefiltering SM-AP, 3 rows": lambda: pydaptivefiltering.SMAffineProjection(
            63, bound, np.full(3, bound), 1e-3, 2
        ).optimize(u[:few], d[:few]),
        "padasip NLMS": lambda: padasip.filters.FilterNLMS(64, mu=0.5, w="zeros").run(d[:few], X),
        "padasip RLS": lambda: padasip.filters.FilterRLS(64, mu=0.9999, w="zeros").run(d[:few], X),
    }
    rates = {
        name: (len(u) if name == "Ours, window 1" else few) / seconds
        for name, (seconds, _) in race(entrants, 2).items()
    }
    one, _, default = list(rates.values())[:3]
    return markdown(
        ["64 taps", "Samples a second", "Window 1's ratio", "The default's ratio"],
        [[n, r, one / r, default / r] for n, r in rates.items()],
    )


def complex_speed(folder):
    u, few = coloured(500_000) + 1j * coloured(500_000, 1), 20_000
    d, bound = echo(u, signals.echo_paths()[0])
    entrants = {
        "Ours, window 1": lambda: SetMembershipFilter(64, bound, 1).process(u, d),
        "pydaptivefiltering SM-NLMS": lambda: pydaptivefiltering.SMNLMS(63, bound, 1e-9).optimize(u[:few], d[:few]),
    }
    ours, peer = (
        count / seconds for count, (seconds, _) in zip((len(u), few), race(entrants, 2).values(), strict=True)
    )
    return markdown(
        ["64 complex taps, samples a second", "pydaptivefiltering SM-NLMS", "Ratio"], [[ours, peer, ours / peer]]
    )


def constrained_speed(folder):
    u, path = coloured(100_000), np.array([0.5, 0.3, -0.1, 0.2, 0, -0.05, 0, 0.02])
    d = echo(u, path)[0]
    signs, gain, norm = CoefficientBounds(lower=0), LinearBound(np.ones(8), 0.9, 0.9), NormBound(0.5)
    cases = {"None": [], "Signs": [signs], "A gain": [gain], "A norm": [norm], "All three": [signs, gain, norm]}
    entrants = {
        name: lambda own=own: SetMembershipFilter(8, constraints=own).process(u, d) for name, own in cases.items()
    }
    times = {name: seconds for name, (seconds, _) in race(entrants, 3).items()}
    lines = [[name, len(u) / seconds, seconds / times["None"]] for name, seconds in times.items()]
    return markdown(["Binding constraints on 8 weights", "Samples a second", "Time over the free filter's"], lines)


def constrained(folder):
    lines = []
    for name, order in (("emps", 3), ("f16", 8), ("f16", 20), ("exchanger", 4), ("robot_arm", 8)):
        u, d, X, constraints = signals.plant(name, order)
        cases = ([], [constraints["signs"]], [constraints["gain"]])
        errors = [SetMembershipFilter(order, feedback=order, constraints=own).process(u, d)[1] for own in cases]
        errors.append(d - X @ np.linalg.lstsq(X, d)[0])
        best = np.nanmax([signals.explained(d, own) for own in signals.rls_runs(X, d)])
        lines.append([name, 2 * order, *(signals.explained(d, own) for own in errors), best])
    return markdown(["dB", "Weights", "Free", "With signs", "With a gain", "The batch fit", "Free RLS"], lines)


def beamforming(folder):
    lines = []
    for snr, count in ((-10, 2000), (0, 2000), (10, 2000), (20, 2000), (0, 200)):
        pairs = []
        for seed in range(10):
            X, look, sinr = signals.array_scene(count, snr, seed)
            beam = Beamformer(look)
            beam.process(X)
            pairs.append([sinr(beam.weights), sinr(signals.sample_matrix_weights(X, look))])
        lines.append([snr, count, *np.mean(pairs, axis=0), np.diff(pairs).max()])
    return markdown(["SNR, dB", "Snapshots", "Our SINR", "Sample matrix", "Our worst shortfall"], lines)


def lengths(folder):
    u, lines = coloured(200_000), []
    (far, near), (voice, clean, added, _) = signals.recording("farend_singletalk"), signals.living_room()
    cases = [(taps, "real", u, echo(u, signals.echo_paths()[0][6 : 6 + taps])[0]) for taps in (8, 32)]
    cases += [(128, "real", u[:40_000], echo(u[:40_000], signals.echo_paths()[0])[0])]
    cases += [(8, "complex", z := u + 1j * coloured(len(u), 1), echo(z, signals.echo_paths()[0][6:14])[0])]
    for taps in (1024, 4096):
        cases += [(taps, "single talk", far, near), (taps, "double talk", voice, clean + added)]
    for taps, name, u, d in cases:
        seconds = race({"": lambda taps=taps, u=u, d=d: SetMembershipFilter(taps).process(u, d)}, 2)[""][0]
        lines.append([taps, name, len(u) / seconds, len(u) / seconds / 16_000])
    return markdown(["Taps", "Signal", "Samples a second", "× real time at 16 kHz"], lines)


def measured(folder):
    lines = []
    for name in signals.SYSTEMS:
        shape, u, d, X, score = signals.system(name)
        peers = [max(map(score, runs(X, d))) for runs in signals.PEERS.values()]
        lines.append([name, score(SetMembershipFilter(**shape).process(u, d)[1]), *peers])
    far, near = signals.recording("farend_singletalk")
    errors = SetMembershipFilter(1024).process(far, near)[1], best_nlms(regressors(far, 1024), near)
    lines.append(["recorded single talk, 1,024 taps", *(decibels(near, own) for own in errors), "", ""])
    return markdown(["dB", "Ours", *signals.PEERS], lines)


def speex(u, d, taps, rate, frame):
    """The errors of SpeexDSP's echo canceller, from Debian's libspeexdsp1."""
    try:
        library = ctypes.CDLL("libspeexdsp.so.1")
    except OSError:
        raise FileNotFoundError("SpeexDSP is not installed. Debian's package is libspeexdsp1.") from None
    scale = 0.7 * 32767 / np.abs([u, d]).max()
    library.speex_echo_state_init.restype = ctypes.c_void_p
    state, set_sampling_rate = ctypes.c_void_p(library.speex_echo_state_init(frame, taps)), 24
    library.speex_echo_ctl(state, set_sampling_rate, ctypes.byref(ctypes.c_int(rate)))
    heard, played, errors = np.round(scale * np.array([d, u, 0 * d])).astype(np.int16)
    for t in range(0, len(u) - frame + 1, frame):
        library.speex_echo_cancellation(state, *(ctypes.c_void_p(v[t:].ctypes.data) for v in (heard, played, errors)))
    library.speex_echo_state_destroy(state)
    return errors / scale


def speex_removed(u, clean, added, during, taps, rate):
    """Its notch at 0 Hz also changes the near speech, which is no echo. So that change is given back to it."""
    best = -math.inf
    for frame in (32, 64, 128, 256):
        near = speex(np.append(np.zeros(len(u) - 1), np.abs(u).max()), added, taps, rate, frame)
        errors = speex(u, clean + added, taps, rate, frame)
        best = max(best, *(decibels(clean[during], (errors - own)[during]) for own in (near, added)))
    return best


def double_talk(folder):
    paths, talk = signals.echo_paths(), signals.conversation
    mixes = [("living room (marked)", 16_000, 1024, signals.living_room())]
    for far, near, level in ((0, 2, 0), (1, 2, 6), (2, 0, -6), (1, 0, -15)):
        mixes.append(
            (f"room, near speech at {level} dB (marked)", 16_000, 1024, talk(signals.room(), 16_000, far, near, level))
        )
    for k, path in enumerate(paths):
        mixes.append(
            (f"G.168 D{k + 2}" + " (marked)" * (k in (1, 2)), 8000, len(path), talk(path, 8000, k % 3, (k + 2) % 3))
        )
    lines = []
    for name, rate, taps, (u, clean, added, during) in mixes:
        left, before = clean - SetMembershipFilter(taps).process(u, clean + added)[0], slice(2 * rate, during.start)
        ours = [decibels(clean[own], left[own]) for own in (before, during)]
        lines.append([name, *ours, speex_removed(u, clean, added, during, taps, rate)])
    return markdown(["Echo removed, dB", "Ours before", "Ours during", "SpeexDSP during"], lines)


def constant_double_talk(folder):
    mixes = [(f"recorded mix {k + 1} (marked)", 16_000, 1024, mix) for k, mix in enumerate(signals.mixes())]
    cases = [("room", signals.room(), 16_000, 1024, voices) for voices in ((2, 0, 3), (0, 1, -3), (1, 0, 0))]
    cases += [(f"G.168 D{k + 2}", signals.echo_paths()[k], 8000, 128, (k % 3, (k + 1) % 3, 0)) for k in (4, 5, 6)]
    for name, path, rate, taps, (far, near, level) in cases:
        u, voice = (np.resize(signals.talkers(rate)[k][rate // 2 :], 8 * rate) for k in (far, near))
        clean = lfilter(path, 1.0, u)
        noise = 0.003 * np.random.default_rng(1).standard_normal(len(u))
        added = clean.std() * (10 ** (level / 20) * voice / voice.std() + noise)
        mixes.append((f"{name}, near speech at {level} dB", rate, taps, (u, clean, added)))
    lines = []
    for name, rate, taps, (u, clean, added) in mixes:
        left = clean - SetMembershipFilter(taps).process(u, clean + added)[0]
        lines.append([name, decibels(clean, left), speex_removed(u, clean, added, slice(None), taps, rate)])
    return markdown(["Echo removed, dB", "Ours", "SpeexDSP"], lines)


def intervals(folder):
    lines = []
    for count, drift in ((2000, 0.0), (20_000, 0.0), (20_000, 1e-5)):
        u, noise = coloured(count), np.random.default_rng(0).uniform(-0.05, 0.05, count)
        X, adaptive = regressors(u, 6), SetMembershipFilter(6, 0.05, guarantee=True, drift=drift)
        d = X @ 0.7 ** np.arange(6) + noise
        seconds = timed(partial(adaptive.process, u, d))[0]
        widths = 0.05 + drift * np.arange(count)[::-1] * np.abs(X).sum(axis=1)
        least = partial(linprog, A_ub=np.vstack([X, -X]), b_ub=np.append(widths + d, widths - d), bounds=(None, None))
        exact = np.array([-least(-row).fun - least(row).fun for row in np.eye(6)])
        lines.append([count, drift, (np.diff(adaptive.intervals)[:, 0] / exact).max(), count / seconds])
    return markdown(["Samples", "Drift", "Widest, over the program's", "Samples a second"], lines)
