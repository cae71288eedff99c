"""The paper's regression under residual constraints. SSQP_YEAR_PREDICTION names the real table's file."""

import os
import time
from functools import cache, partial

import daqp
import numpy as np
import osqp
import scipy.sparse as sp

import ssqp_stream as ssqp
from benchmarks.baselines import METHODS, tune
from benchmarks.datasets import table
from benchmarks.harness import Curves, critical_rows, markdown, regression, timed
from benchmarks.reference import critical_set
from ssqp_stream.problem.constraints.build import model_program
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Squared
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.variables import Variables
from ssqp_stream.qp.subproblem import StepQp
from ssqp_stream.solvers.online.stream import Stream
from ssqp_stream.solvers.select import stream_method
from ssqp_stream.solvers.settings import Settings

BATCH, THRESHOLDS, MOST_SAMPLES = 256, (0.005, 0.001, 0.0008), 1 << 21
PRINTED = {"precondition": False, "batch_size": BATCH}
ASKED = "Default, when asked"
OURS = {
    "Default": {},
    "SSQP-Skip, untuned": {"method": "skip"},
    "SSQP-Skip, the paper's settings": PRINTED | {"L": 0.8, "mu": 0.4, "gamma": 1e6, "kickstart": 100},
    "SSQP, the paper's settings": PRINTED | {"method": "ssqp", "L": 1.1, "mu": 0.3, "gamma": 1e5},
}


class Regression:
    """Standardised rows, and g_k(x) = (a_k·x − b_k)² − bound² on the critical ones."""

    def __init__(self, X, y, rows, target, bound):
        self.X, self.y, self.rows, self.target, self.bound = X, y, np.ascontiguousarray(rows), target, bound
        self.start, size = np.zeros(X.shape[1]), X.shape[1]
        self.optimum = self.fit(X.T @ X, y @ X)
        space = Variables([str(j) for j in range(size)], self.start, LinearModel(Squared(), size, False))
        self.program = model_program(space, ssqp.ResidualBound(rows, target, bound), 0.0, 0.0)
        ones = np.ones((len(rows), 1))
        self._lifted = np.block([[self.rows, -ones], [-self.rows, -ones], [self.start, 1.0]])
        self._working = np.zeros(len(self._lifted), bool)

    def fit(self, gram, moment):
        scale = gram.diagonal().mean()
        ends = self.target + self.bound, self.target - self.bound
        return daqp.solve(gram / scale, -moment / scale, self.rows, *ends, primal_tol=1e-12)[0]

    def draws(self, seed, count=MOST_SAMPLES):
        chosen = np.random.default_rng(seed).integers(len(self.y), size=count)
        return self.X.take(chosen, axis=0), self.y[chosen]

    def distance(self, x):
        return float((x - self.optimum) @ (x - self.optimum))

    def gradient(self, x, batch):
        return (batch[0] @ x - batch[1]) @ batch[0] / len(batch[1])

    def g(self, x):
        return (self.rows @ x - self.target) ** 2 - self.bound**2

    def pull(self, x, multipliers):
        rows = self.rows[used := np.flatnonzero(multipliers)]
        return 2 * (multipliers[used] * (rows @ x - self.target[used])) @ rows

    def one(self, x, k):
        residual = self.rows[k] @ x - self.target[k]
        return residual**2 - self.bound**2, 2 * residual * self.rows[k]

    def project(self, x):
        return x

    def penalised(self, centre, weight):
        """The largest g is (bound + v)² − bound², with v the largest excess, so this is a QP. It gets a working set."""
        weight = min(weight, 1e6)
        ends, u = np.concatenate([self.bound + self.target, self.bound - self.target, [0.0]]), np.append(centre, 0.0)
        rows, working = self._lifted * np.append(np.ones(len(ends) - 1), -1.0)[:, None], self._working
        hessian, linear = (
            np.diag(np.append(np.ones(len(centre)), 2 * weight)),
            np.append(-centre, 2 * weight * self.bound),
        )
        working[-1], solved = True, False
        while (violated := (rows @ u > ends + 1e-9) & ~working).any() or not solved:
            working |= violated
            (u, _, _, info), solved = daqp.solve(hessian, linear, rows[working], ends[working]), True
        working[working] = info["lam"] != 0
        return u[:-1]


def standardised(X, y):
    return (X - X.mean(axis=0)) / X.std(axis=0), (y - y.mean()) / y.std()


@cache
def year_prediction():
    """The real table if the user has it, with the paper's bound; or else a generated one of its shape."""
    if not (path := os.environ.get("SSQP_YEAR_PREDICTION")):
        return "Generated", Regression(*regression(515_345), *critical_rows())
    values = np.loadtxt(path, delimiter=",")
    X, y = standardised(values[:, 1:], values[:, 0])
    # The paper's bound of 0.7 holds only on some draws of the critical rows, so this one comes from the draw.
    return "Year Prediction", Regression(X, y, *critical_set(X, y))


def batches(X, y):
    return ((X[start : start + BATCH], y[start : start + BATCH]) for start in range(0, len(y), BATCH))


def ours(problem, X, y, seed, **settings):
    """(samples, QPs, model) as each round publishes."""
    stream, fed = Stream(stream_method(problem.program, Settings(seed=seed, **settings))), 0
    while fed < len(y):
        count = stream.method.plan().rows
        stream.feed(Rows.of(X[fed : fed + count], y[fed : fed + count]))
        fed, model = fed + count, stream.method.state.model
        yield min(fed, len(y)), model.qp_solves, model.x


def twentieths(count):
    fed = 0
    while fed < count:
        yield slice(fed, fed := fed + max(BATCH, fed // 20))


def exact(problem, X, y):
    """The constrained fit of the rows so far."""
    gram, moment = 1e-9 * np.eye(X.shape[1]), 0.0
    for solves, part in enumerate(twentieths(len(y)), 1):
        gram, moment = gram + X[part].T @ X[part], moment + y[part] @ X[part]
        yield part.stop, solves, problem.fit(gram, moment)


def on_demand(problem, X, y):
    """The default, asked for its model as `coef_` asks."""
    stream = Stream(stream_method(problem.program, Settings()))
    for part in twentieths(len(y)):
        stream.feed(Rows.of(X[part], y[part]))
        model = stream.progress().model
        yield part.stop, model.qp_solves, model.x


def theirs(problem, X, y, name, setting):
    for t, x in enumerate(setting.iterates(METHODS[name], problem, batches(X, y)), 1):
        yield t * BATCH, t * (name == "RECOO"), x


def followed(problem, run):
    """(samples, QPs, seconds, squared distance) until the last threshold is met. Measuring is not timed."""
    trace, seconds, mark = [], 0.0, time.perf_counter()
    with np.errstate(all="ignore"):
        try:
            for samples, solves, x in run:
                seconds += time.perf_counter() - mark
                trace.append((samples, solves, seconds, problem.distance(x)))
                if not THRESHOLDS[-1] < trace[-1][-1] < 1e50:
                    break
                mark = time.perf_counter()
        except ssqp.SsqpError:
            trace.append((np.inf,) * 4)
    return np.array(trace)


def contest(problem, seeds, most=MOST_SAMPLES):
    """Each method's traces, and the baselines' settings, which are tuned on a stream of their own."""
    X, y = problem.draws(10_000, most // 8)
    settings = {
        name: tune(method, problem, lambda: batches(X, y), problem.distance, 0.1) for name, method in METHODS.items()
    }
    traces = {}
    for seed in range(seeds):
        X, y = problem.draws(seed, most)
        runs = {"Exact fit": exact(problem, X, y), ASKED: on_demand(problem, X, y)} | {
            name: ours(problem, X, y, seed, **own) for name, own in OURS.items()
        }
        for name, run in (runs | {name: theirs(problem, X, y, name, own) for name, own in settings.items()}).items():
            traces.setdefault(name, []).append(followed(problem, run))
    return traces, settings


def reached(traces, threshold):
    """Mean samples, QPs and seconds at the first iterate within the threshold, or None unless every run has one."""
    firsts = [trace[trace[:, 3] <= threshold][:1, :3] for trace in traces]
    return np.mean(firsts, axis=0)[0] if all(map(len, firsts)) else None


def thresholds(folder):
    label, problem = year_prediction()
    traces, settings = contest(problem, 10)
    curves, lines = Curves([("Samples", "Squared distance"), ("QPs", "Squared distance")]), []
    for name, own in traces.items():
        means = [reached(own, threshold) for threshold in THRESHOLDS]
        cells = ["not reached" if m is None else f"{m[0]:,.0f} / {m[1]:,.0f} / {1000 * m[2]:,.0f}" for m in means]
        lines.append([name, *cells, str(settings.get(name, ""))])
        for panel in () if name == ASKED else (0, 1) if own[0][-1, 1] and name != "Exact fit" else (0,):
            curves.add(panel, name, own[0][:, panel], own[0][:, 3])
    return f"{markdown([f'{label} table', *map(str, THRESHOLDS), 'Tuned to'], lines)}\n\n{curves.save('regression')}"


def real_tables(folder):
    lines = []
    for name in ("gas", "casp", "california", "power"):
        X, y = standardised(*table(name))
        traces, _ = contest(Regression(X, y, *critical_set(X, y)), 3, MOST_SAMPLES // 2)
        means = {method: reached(own, THRESHOLDS[1]) for method, own in traces.items()}
        shown = {method: "not reached" if mean is None else mean[0] for method, mean in means.items()}
        best = min(METHODS, key=lambda method: np.inf if means[method] is None else means[method][0])
        lines.append(
            [
                name,
                *(shown[method] for method in ("Exact fit", ASKED, *OURS, best)),
                "" if means[best] is None else best,
            ]
        )
    return markdown(["Table", "Exact fit", ASKED, *OURS, "Best baseline", "Which"], lines)


def qp_counts(folder):
    problem, counts, printed = year_prediction()[1], [], {110_858: 139, 416_532: 216, 473_856: 232}
    X, y = problem.draws(0, 500_000)
    for seed in range(50):
        trace = np.array([step[:2] for step in ours(problem, X, y, seed, **OURS["SSQP-Skip, the paper's settings"])])
        counts.append([trace[trace[:, 0] <= samples][-1, 1] for samples in printed])
    lines = [
        [*pair, mean, f"{mean / pair[1] - 1:+.1%}"]
        for pair, mean in zip(printed.items(), np.mean(counts, axis=0), strict=True)
    ]
    return markdown(["Samples", "The paper's QPs", "Ours", "Difference"], lines)


def step(folder):
    """The QPs of 400 SSQP steps, past the first 100. OSQP keeps its factors and its last answer, and gets no slack."""
    problem = year_prediction()[1]
    program, rows, size = problem.program, problem.rows, len(problem.start)
    x, steps = problem.start, []
    for t, batch in enumerate(batches(*problem.draws(0, 500 * BATCH))):
        move = 2 / (0.3 * (t + 59)) * problem.gradient(x, batch)
        steps.append((x, move, x := problem.fit(np.eye(size), x - move)))

    def ours():
        qp, warm = StepQp(program, Hessian(np.eye(size)), x, damping=0.0), np.zeros(len(rows) + size)
        for qp.centre, move, _ in steps:
            taken = qp.solve(move, program.constraints.linearise(qp.centre), warm)
            warm = taken.multipliers
            yield taken.x

    def splitting(tolerance, polishing):
        solver, ends = osqp.OSQP(), (problem.target - problem.bound, problem.target + problem.bound)
        options = {"eps_abs": tolerance, "eps_rel": tolerance, "polishing": polishing, "max_iter": 100_000}
        solver.setup(sp.csc_matrix(sp.eye(size)), problem.start, sp.csc_matrix(rows), *ends, verbose=False, **options)
        for centre, move, _ in steps:
            solver.update(q=move - centre)
            yield solver.solve(raise_error=False).x

    entrants = {"Ours": ours} | {
        f"OSQP, tolerance {tolerance:g}{', polished' * polishing}": partial(splitting, tolerance, polishing)
        for tolerance, polishing in ((1e-3, False), (1e-4, True), (1e-5, True), (1e-6, True), (1e-9, False))
    }
    best = {}
    for name, start in [*entrants.items()] * 2:
        run = start()
        records = [(timed(run.__next__), truth) for _, _, truth in steps][100:]
        errors = [np.abs(answer - truth).max() for (_, answer), truth in records]
        own = np.median([seconds for (seconds, _), _ in records]), np.median(errors), max(errors)
        best[name] = min(best.get(name, own), own)
    lines = [[name, 1000 * seconds, seconds / best["Ours"][0], *errors] for name, (seconds, *errors) in best.items()]
    return markdown(["", "Median, ms", "Times ours", "Median error", "Worst error"], lines)
