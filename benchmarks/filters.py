"""The set-membership filter beside other adaptive filters."""

import math

import numpy as np
import padasip
import pandas as pd
import pydaptivefiltering

from benchmarks.harness import markdown, race
from ssqp_stream import SetMembershipFilter
from tests import signals
from tests.signals import best_nlms, coloured, decibels, echo, regressors


def speed(folder):
    path, u = signals.echo_paths()[0], coloured(1_000_000)
    (d, bound), few = echo(u, path), 20_000
    X = np.ascontiguousarray(regressors(u[:few], 64))
    entrants = {
        "Ours, window 1": lambda: SetMembershipFilter(64, bound, 1, gate=False, gamma=math.inf).process(u, d),
        "pydaptivefiltering SM-NLMS": lambda: pydaptivefiltering.SMNLMS(63, bound, 1e-9).optimize(u[:few], d[:few]),
        "Ours, default window": lambda: SetMembershipFilter(64, bound).process(u, d),
        "pydaptivefiltering SM-AP, 3 rows": lambda: pydaptivefiltering.SMAffineProjection(
            63, bound, np.full(3, bound), 1e-3, 2
        ).optimize(u[:few], d[:few]),
        "padasip NLMS": lambda: padasip.filters.FilterNLMS(64, mu=0.5, w="zeros").run(d[:few], X),
        "padasip RLS": lambda: padasip.filters.FilterRLS(64, mu=0.9999, w="zeros").run(d[:few], X),
    }
    rates = {
        name: (len(u) if name.startswith("Ours") else few) / seconds for name, (seconds, _) in race(entrants, 2).items()
    }
    one, _, default = list(rates.values())[:3]
    return markdown(
        ["64 taps", "Samples a second", "Window 1's ratio", "The default's ratio"],
        [[n, r, one / r, default / r] for n, r in rates.items()],
    )


def rls(X, d, keep):
    w, P, errors = np.zeros(X.shape[1], d.dtype), np.eye(X.shape[1]) * 1e3 / np.mean(np.abs(X) ** 2), []
    for x, target in zip(X, d, strict=True):
        errors.append(target - np.vdot(w, x))
        gain = P @ x / (keep + np.vdot(x, P @ x))
        w, P = w + gain * np.conj(errors[-1]), (P - np.outer(gain, x.conj() @ P)) / keep
        P = 0.5 * (P + P.conj().T)
    return np.array(errors)


def measured(folder):
    lines = []
    for name, delay in (("farend_singletalk", 0), ("doubletalk", 1700)):
        far, near = signals.recording(name)
        run = {"ours": lambda u=far, d=near, delay=delay: SetMembershipFilter(1024, delay=delay).process(u, d)}
        seconds, (_, error) = race(run, 2)["ours"]
        lines.append(
            [
                f"{name}, 1,024 taps",
                decibels(near, error),
                decibels(near, best_nlms(regressors(far, 1024, delay), near)),
                "",
                len(far) / 16_000 / seconds,
            ]
        )
    u, d = (
        pd.read_csv(signals.SIGNALS / f"amplifier_{end}_iq.csv").to_numpy() @ [1, 1j] for end in ("input", "output")
    )
    flow, heat = (column - column.mean() for column in pd.read_csv(signals.SIGNALS / "exchanger.csv").to_numpy().T[1:3])
    systems = {
        "amplifier, 8 complex taps": (SetMembershipFilter(8), u, d, regressors(u, 8).copy()),
        "heat exchanger, ARX(4, 4)": (
            SetMembershipFilter(4, feedback=4),
            flow,
            heat,
            np.hstack([regressors(flow, 4), regressors(heat, 4, 1)]),
        ),
    }
    for name, (ours, u, d, X) in systems.items():
        best_rls = max(decibels(d[200:], rls(X, d, keep)[200:]) for keep in (0.99, 0.999, 1.0))
        lines.append(
            [
                name,
                decibels(d[200:], ours.process(u, d)[1][200:]),
                decibels(d[200:], best_nlms(X, d)[200:]),
                best_rls,
                "",
            ]
        )
    return markdown(["Error below the signal, dB", "Ours", "Best NLMS", "Best RLS", "Our speed, × real time"], lines)
