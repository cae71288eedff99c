"""The paper's vessel experiments, on the currents of examples/vessel."""

import time
from dataclasses import dataclass
from functools import cache
from itertools import islice

import cvxpy as cp
import numpy as np

import ssqp_stream as ssqp
from benchmarks.baselines import METHODS, Setting, tune
from benchmarks.datasets import example
from benchmarks.harness import Curves, markdown, timed
from ssqp_stream.problem.custom.problem import general_program, sample_rows
from ssqp_stream.solvers.online.stream import Stream
from ssqp_stream.solvers.paper.schedules import Schedule
from ssqp_stream.solvers.select import stream_method
from ssqp_stream.solvers.settings import Settings

VESSEL, PASSES = example("vessel/vessel.py"), 30
# Every tuned method is judged on the same first steps.
TUNING_STEPS = 300
# Minibatch; SSQP's η₀, largest η and γ; VARAS's L and γ.
PAPER = {"a": (4, (0.009, 0.009, 6e5), (350, 1e6)), "b": (8, (1e-3, 5e-5, 1e9), (25e3, 1e12))}


class Voyage:
    def __init__(self, given, batch):
        self.given, self.batch, self.start, self.limit = given, batch, given.x0, given.constraints[0].upper
        form, self.rows = sample_rows(given)
        self.program, self.least = (
            general_program(given, form, self.rows),
            ssqp.solve(given, tolerance=1e-9).objective,
        )
        path, self._aim = cp.Variable((len(self.start) // 2, 2)), cp.Parameter((len(self.start) // 2, 2))
        self._weight, self._path, slack = cp.Parameter(nonneg=True), path, cp.Variable(nonneg=True)
        # The largest g is (limit + slack)² − limit².
        penalty = self._weight * (cp.square(slack) + 2 * self.limit**0.5 * slack)
        limits = [
            cp.norm(cp.diff(path), axis=1) <= self.limit**0.5 + slack,
            path[0] == VESSEL.START,
            path[-1] == VESSEL.DESTINATION,
        ]
        self._proximal = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(path - self._aim) + penalty), limits)

    def draws(self, seed, passes=PASSES):
        count = len(self.rows)
        return np.random.default_rng(seed).integers(count, size=(round(passes * count / self.batch), self.batch))

    def errors(self, x):
        """The relative gap's size, and the relative violation."""
        return abs(VESSEL.energy(x, self.given.samples) / self.least - 1), max(0.0, self.g(x).max() / self.limit)

    def gradient(self, x, batch):
        return VESSEL.energy_gradient(x, self.given.samples[batch])

    def g(self, x):
        return VESSEL.speeds_squared(x) - self.limit

    def pull(self, x, multipliers):
        legs = 2 * multipliers[:, None] * np.diff(x.reshape(-1, 2), axis=0)
        return -np.diff(legs, axis=0, prepend=0, append=0).ravel()

    def one(self, x, k):
        leg, normal = x[2 * k + 2 : 2 * k + 4] - x[2 * k : 2 * k + 2], np.zeros(len(x))
        normal[2 * k : 2 * k + 4] = *(-2 * leg), *(2 * leg)
        return leg @ leg - self.limit, normal

    def project(self, x):
        return np.concatenate([VESSEL.START, np.clip(x[2:-2], 0, 200), VESSEL.DESTINATION])

    def penalised(self, centre, weight):
        self._aim.value, self._weight.value = self.project(centre).reshape(-1, 2), min(weight, 1e4)
        self._proximal.solve(cp.CLARABEL)
        return self._path.value.ravel()


@cache
def voyage(setting):
    return Voyage(getattr(VESSEL, f"setting_{setting}")(), PAPER[setting][0])


@dataclass(frozen=True)
class _Given(Schedule):
    sizes: object = None

    def ssqp_steps(self, t):
        return self.sizes(t)


def ssqp_with(sizes, gamma, problem, batches):
    settings = Settings(method="ssqp", precondition=False, mu=0, step_size=1, gamma=gamma, batch_size=problem.batch)
    stream = Stream(stream_method(problem.program, settings))
    stream.method.schedule = _Given(settings, sizes)
    for batch in batches:
        stream.feed(problem.rows[batch])
        yield stream.method.state.point.x


def tunable_ssqp(problem, batches, step, second, power):
    try:
        yield from ssqp_with(lambda t: step / (t + 10) ** power, 1e9, problem, batches)
    except ssqp.SsqpError:
        yield np.full(len(problem.start), np.inf)


def stepped(problem, iterates):
    """(passes, seconds, gap, violation), at about a hundred of the iterates."""
    trace, seconds, mark, due = [], 0.0, time.perf_counter(), 1
    with np.errstate(all="ignore"):
        for t, x in enumerate(iterates, 1):
            seconds += time.perf_counter() - mark
            if t >= due or t == len(problem.rows) * PASSES // problem.batch:
                trace.append((t * problem.batch / len(problem.rows), seconds, *problem.errors(x)))
                due = 1.08 * t
            mark = time.perf_counter()
    return np.array(trace)


def solved(problem, **settings):
    """As `stepped`. A pass is as many gradients as the ensemble has members, whatever they were spent on."""
    iterates, count = [], len(problem.rows)
    try:
        ssqp.solve(problem.given, callback=iterates.append, max_passes=PASSES, **settings)
    except ssqp.SsqpError:
        return np.full((1, 4), np.inf)
    # The last of a solve that ran out of passes is a repaired copy of its best.
    kept = [iterate for iterate in iterates if iterate.status != "limit"]
    return np.array([(iterate.sfo_calls / count, iterate.seconds, *problem.errors(iterate.x)) for iterate in kept])


def untuned_skip(problem):
    stream, trace, started = Stream(stream_method(problem.program, Settings(method="skip"))), [], time.perf_counter()
    for batch in problem.draws(0):
        stream.feed(problem.rows[batch])
        state = stream.method.state
        trace.append(
            ((state.tally.used + state.tally.probes) / len(problem.rows), time.perf_counter() - started, state.model.x)
        )
        if trace[-1][0] > PASSES:
            break
    return np.array(
        [(passes, seconds, *problem.errors(x)) for passes, seconds, x in trace[:-9:10] + trace[-9:] if passes]
    )


def varas(problem, smoothness, gamma):
    return solved(problem, precondition=False, L=smoothness, mu=0, gamma=gamma)


def settings(folder):
    axes = [(across, up) for across in ("Passes", "Seconds") for up in ("Relative gap", "Violation")]
    curves, lines = Curves([(f"{across}, setting ({name})", up) for name in PAPER for across, up in axes], 4), []
    for row, (name, (_, (first, most, gamma), printed)) in enumerate(PAPER.items()):
        problem = voyage(name)
        paper = ssqp_with(
            lambda t, a=first, b=most: np.minimum(a / np.sqrt(t + 1), b), gamma, problem, problem.draws(0)
        )
        runs = {
            "Default": (solved(problem), ""),
            "VARAS, untuned": (solved(problem, method="varas"), ""),
            "SSQP-Skip, untuned": (untuned_skip(problem), ""),
            "VARAS, the paper's settings": (varas(problem, *printed), ""),
            "SSQP, the paper's settings": (stepped(problem, paper), ""),
        }
        for label, method in ({"SSQP, tuned": tunable_ssqp} | METHODS).items():
            own = {"seconds": [1.0]} if method is tunable_ssqp else {}
            stream = problem.draws(1)[:TUNING_STEPS]
            setting = tune(method, problem, lambda s=stream: s, lambda x, p=problem: max(p.errors(x)), 3e-3, **own)
            runs[label] = stepped(problem, setting.iterates(method, problem, problem.draws(0))), str(setting)
        for label, (trace, tuned) in runs.items():
            within, done = trace[trace[:, 0] <= PASSES + 0.5], trace[trace[:, 2:].max(axis=1) <= 1e-6]
            last = within[-1, 1:] if len(within) else ["no model yet", "", ""]
            lines.append([f"({name})", label, *last, done[0, 0] if len(done) else "", tuned])
            for panel in range(4):
                curves.add(4 * row + panel, label, trace[:, panel // 2], trace[:, 2 + panel % 2])
    headers = ["", "", "Seconds", "Relative gap", "Violation", "Passes' worth to reach 1e-6", "Tuned to"]
    return f"{markdown(headers, lines)}\n\n{curves.save('vessel-race')}"


def step_time(folder):
    lines, methods = [], {"SSQP": tunable_ssqp} | {name: METHODS[name] for name in ("GOCO", "APriD", "RECOO")}
    for count in range(40, 121, 20):
        problem = Voyage(VESSEL.voyage(VESSEL.generated_currents(1000) * 40 / count, count, 330 / count), 8)
        runs = [Setting(0.03, 1.0, 0.5).iterates(method, problem, problem.draws(0)) for method in methods.values()]
        times = [[timed(lambda r=run: list(islice(r, 50)))[0] for run in runs] for _ in range(4)]
        lines.append([count - 1, *(1000 / 50 * np.median(times[1:], axis=0))])
    return markdown(["Constraints", *(f"{name}, ms" for name in methods)], lines)


def sensitivity(folder):
    pairs = [(350.0, gamma) for gamma in (1.0, 1e2, 1e4, 1e6, 1e9)] + [(L, 1e6) for L in (10.0, 35.0, 100.0, 3500.0)]
    return markdown(
        ["L", "γ", "Relative gap", "Violation"], [[*pair, *varas(voyage("a"), *pair)[-1, 2:]] for pair in pairs]
    )
