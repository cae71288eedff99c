"""Test signals, and textbook filters to compare with."""

import json

import numba
import numpy as np
import soundfile
from scipy import signal

import ssqp_stream as ssqp
from benchmarks.datasets import DATA

SIGNALS = DATA / "signals"


def echo_paths():
    paths = json.loads((SIGNALS / "g168_echo_paths.json").read_text())
    paths = paths.get("paths", paths)
    return [path["gain"] * np.array(path["coeffs"], float) for path in paths.values() if isinstance(path, dict)]


def coloured(count, seed=0):
    return signal.lfilter([1.0], [1.0, -0.9], np.random.default_rng([seed, 1]).standard_normal(count))


def speech(count):
    return np.resize(soundfile.read(SIGNALS / "short_nb_voice.wav")[0], count)


def echo(u, path, seed=0, impulses=0.0):
    """The desired signal at 30 dB, and the usual bound of √5 standard deviations of its noise."""
    rng, clean = np.random.default_rng([seed, 2]), signal.lfilter(path, 1.0, u)
    sigma = clean.std() * 10 ** (-30 / 20)
    d = clean + sigma * rng.standard_normal(len(u))
    return d + (rng.random(len(u)) < impulses) * 10 * clean.std() * rng.standard_normal(len(u)), np.sqrt(5) * sigma


def recording(name):
    far, near = (soundfile.read(SIGNALS / f"{name}_{end}.wav")[0] for end in ("lpb", "mic"))
    return far[: min(len(far), len(near))], near[: min(len(far), len(near))]


def regressors(u, taps, delay=0):
    padded = np.concatenate([np.zeros(taps - 1 + delay), u])[: len(u) + taps - 1]
    return np.lib.stride_tricks.sliding_window_view(padded, taps)[:, ::-1]


def decibels(signal, reference):
    return 10 * np.log10(np.sum(np.abs(signal) ** 2) / np.sum(np.abs(reference) ** 2))


def sm_nlms(u, d, taps, bound):
    """The weights after each sample, and the errors."""
    w, history, errors = np.zeros(taps, d.dtype), [], []
    for x, target in zip(regressors(u, taps), d, strict=True):
        errors.append(e := target - np.vdot(w, x))
        if abs(e) > bound:
            w = w + (1 - bound / abs(e)) * np.conj(e) * x / np.vdot(x, x).real
        history.append(w)
    return np.array(history), np.array(errors)


@numba.njit(fastmath=True)
def nlms(X, d, step, ridge):
    w, errors = np.zeros(X.shape[1], d.dtype), np.zeros_like(d)
    for t in range(len(d)):
        x = X[t].copy()
        errors[t] = d[t] - np.vdot(w, x)
        w += step * np.conj(errors[t]) / (np.vdot(x, x).real + ridge) * x
    return errors


@numba.njit
def rls(X, d, keep, prior):
    w, P, errors = np.zeros(X.shape[1], d.dtype), prior * np.eye(X.shape[1]).astype(d.dtype), np.zeros_like(d)
    for t in range(len(d)):
        x = X[t].copy()
        errors[t], gain = d[t] - np.vdot(w, x), P @ x
        divisor = keep + np.vdot(x, gain).real
        w += gain * np.conj(errors[t]) / divisor
        P = (P - np.outer(gain, np.conj(gain)) / divisor) / keep
        P = 0.5 * (P + np.conj(P.T))
    return errors


@numba.njit
def sm_ap(X, d, bound, rows, ridge):
    """Werner and Diniz's, which moves the newest error to the bound and leaves the others as they are."""
    w, errors = np.zeros(X.shape[1], d.dtype), np.zeros_like(d)
    for t in range(len(d)):
        errors[t] = d[t] - (w * X[t]).sum()
        if abs(errors[t]) > bound:
            A = X[max(0, t + 1 - rows) : t + 1].copy()
            wanted = np.zeros(len(A), d.dtype)
            wanted[-1] = (1 - bound / abs(errors[t])) * errors[t]
            w += np.conj(A.T) @ np.linalg.solve(A @ np.conj(A.T) + ridge * np.eye(len(A)), wanted)
    return errors


def energy(X):
    return X.shape[1] * np.mean(np.abs(X[:, 0]) ** 2)


def nlms_runs(X, d):
    steps = (0.01, 0.02, 0.05, 0.2, 0.5, 0.75, 1.0, 1.4)
    return [nlms(X, d, step, ridge * energy(X)) for step in steps for ridge in (1e-4, 1e-2, 1e-1)]


def rls_runs(X, d):
    keeps = (0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999, 1.0)
    return [rls(X, d, keep, prior / np.mean(np.abs(X) ** 2)) for keep in keeps for prior in (1e3, 1e6)]


def sm_ap_runs(X, d):
    bounds = d.std() * np.logspace(-3, 0, 7)
    return [
        sm_ap(X, d, bound, rows, ridge * energy(X)) for bound in bounds for rows in (2, 4) for ridge in (1e-6, 1e-2)
    ]


# The errors of each peer, over a grid of its settings.
PEERS = {"NLMS": nlms_runs, "RLS": rls_runs, "SM-AP": sm_ap_runs}
SYSTEMS = ("amplifier", "exchanger", "robot arm", "hum")


def best_nlms(X, d):
    return min(nlms_runs(X, d), key=lambda errors: np.sum(np.abs(errors) ** 2))


def system(name):
    """A filter's shape, the input, the desired signal, the regressors, and a score in dB of the errors."""
    if name == "hum":
        d = np.loadtxt(SIGNALS / "ecg50hz.dat")
        d, phase = d - d.mean(), 0.1 * np.pi * np.arange(len(d))
        hum = signal.sosfiltfilt(signal.butter(2, [49, 51], "bandpass", fs=1000, output="sos"), d)
        X = np.column_stack([np.sin(phase), np.cos(phase)])
        return {"taps": 1}, X, d, X, lambda errors: decibels(hum[2000:9000], (d - errors - hum)[2000:9000])
    if name == "amplifier":
        ends = (
            np.loadtxt(SIGNALS / f"amplifier_{end}_iq.csv", delimiter=",", skiprows=1) for end in ("input", "output")
        )
        (u, d), taps, feedback = (own @ [1, 1j] for own in ends), 8, 0
    elif name == "exchanger":
        (u, d), taps, feedback = (
            np.genfromtxt(SIGNALS / "exchanger.csv", delimiter=",", skip_header=1).T[1:3].copy(),
            4,
            4,
        )
    else:
        (u, d), taps, feedback = np.loadtxt(SIGNALS / "robot_arm.dat").T.copy(), 8, 8
    X = np.hstack([regressors(u, taps), regressors(d, taps, 1)[:, :feedback]])
    return (
        {"taps": taps, "feedback": feedback},
        u,
        d,
        X,
        lambda errors: decibels(d[200:] - d[200:].mean(), errors[200:]),
    )


def misalignments(adaptive, u, d, path, every=10):
    """In dB, after each `every` samples."""
    curve = []
    for start in range(0, len(u), every):
        adaptive.process(u[start : start + every], d[start : start + every])
        curve.append(decibels(adaptive.weights - path, path))
    return np.array(curve)


def time_to(curve, level=-20, every=10):
    return every * (1 + np.argmax(curve <= level)) if (curve <= level).any() else np.inf


def talkers(rate):
    """Three recordings of speech with no echo path in common, at this rate."""
    clips = [(speech(96_000), 8000), *((recording(name)[0], 16_000) for name in ("farend_singletalk", "doubletalk"))]
    return [signal.resample_poly(clip, rate, own) for clip, own in clips]


def conversation(path, rate, far, near, level=0.0, seconds=10):
    """The far signal, its echo, noise at −40 dB with near speech at `level` dB, and where that speech is."""
    voices, count, during = talkers(rate), seconds * rate, slice(5 * rate, 8 * rate)
    u, voice = np.resize(voices[far], count), np.resize(voices[near][rate:], 3 * rate)
    clean = signal.lfilter(path, 1.0, u)
    added = 0.01 * clean.std() * np.random.default_rng([far, near]).standard_normal(count)
    added[during] += voice * 10 ** (level / 20) * clean[during].std() / voice.std()
    return u, clean, added, during


def room():
    """At 16 kHz, from just before the direct sound."""
    path = signal.resample_poly(soundfile.read(SIGNALS / "h010_Livingroom_31txts.wav")[0], 1, 2)
    return path[max(0, np.abs(path).argmax() - 32) :]


def living_room():
    """As a `conversation`."""
    mix = np.load(SIGNALS / "livingroom_dt.npz")
    return *(mix[name].astype(float) for name in ("far", "echo", "near")), slice(80_000, 128_000)


def mixes():
    """The far signal, its echo and the near speech, in four recordings where both ends talk throughout."""
    arrays = np.load(SIGNALS / "double_talk_mixes.npz")
    far, microphone, near = (arrays[name] / 32768 for name in ("far", "mic", "near"))
    return list(zip(far, microphone - near, near, strict=True))


def plant(name, order):
    """A measured plant's input and output, its ARX regressors, and constraints that their batch fit satisfies."""
    if name == "robot_arm":
        u, d = np.loadtxt(SIGNALS / "robot_arm.dat").T.copy()
    else:
        table = np.genfromtxt(SIGNALS / f"{name}.csv", delimiter=",", skip_header=1)
        u, d = table.T[np.isfinite(table[0])][-2:].copy()
    X = np.hstack([regressors(u, order), regressors(d, order, 1)])
    fit = np.linalg.lstsq(X, d)[0]
    gain = fit[:order].sum() / (1 - fit[order:].sum())
    signs = ssqp.CoefficientBounds(np.where(fit > 0, 0, -np.inf), np.where(fit > 0, np.inf, 0))
    return u, d, X, {"signs": signs, "gain": ssqp.LinearBound(np.repeat([1, gain], order), gain, gain)}


def explained(d, errors):
    """In dB, once the first fifth has been learnt."""
    late = slice(len(d) // 5, None)
    return decibels(d[late] - d[late].mean(), errors[late])


def array_scene(count, snr, seed, elements=16):
    """Snapshots of a line array with three jammers, the look direction, and a function for any weights' SINR in dB."""
    rng = np.random.default_rng(seed)
    look, *jammers = np.exp(1j * np.pi * np.outer(np.sin(np.radians([10, -30, 25, 50])), np.arange(elements)))
    sources = np.vstack([10 ** (snr / 20) * look, np.array(jammers) * [[30], [10], [100]], np.eye(elements)])
    X = rng.standard_normal((count, len(sources), 2)) @ [1, 1j] / np.sqrt(2) @ sources
    return X, look, lambda w: decibels(sources[:1] @ w.conj(), sources[1:] @ w.conj())


def sample_matrix_weights(X, look):
    w = np.linalg.solve(X.T @ X.conj(), look)
    return w / np.vdot(look, w)
