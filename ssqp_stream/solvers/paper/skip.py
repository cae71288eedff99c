"""SSQP-Skip, the paper's Algorithm 2, on the consensus form of the problem.

    y₀ = ∇f(x₀), on a minibatch                                                 the first of `corrections`
    for t = 0, 1, …
        x̃ = x − η·H⁻¹(∇f(x) − y), on a minibatch                                `SkipPlan.work`
        w ~ Bernoulli(p)                                                        `steps_to_heads`
        if w = 1:
            x = argmin ⟨y, u⟩ + h(u) + (p/2η)·‖u − x̃‖²_H
                       + γ·max[g(x̃) + ⟨∇g(x̃), u − x̃⟩]₊                          `Skip._synchronise`
        else:
            x = x̃
        y = y + (p/2η)·H(x − x̃), which changes y only if w = 1                  `Skip._synchronise`

The coins are tossed in advance, so a round is the steps up to the next heads. Each worker takes those steps on its own
rows, with its own y, and the QP is about their average. With one worker and H = I this is Algorithm 2 as printed.

The forms of the method differ in three parts. A `Stepper` and `Skip._qp_metric` give the metric H and the step sizes η,
`qp_probability` gives p, and `Skip._output` makes the model that is published.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import DomainError
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.objective import Minibatch, Objective, PassResult, RowCounts
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.method import Plan, Report, StreamMethod

# Coins are tossed so many at a time.
_TOSSES = 64
# After this many halvings of its way, a worker goes back to where the round began.
_MOST_RETREATS = 10


def steps_to_heads(seed: int, start: int, p: float | Callable[[Array], Array]) -> int:
    """The steps from `start` up to the first whose coin w_t ~ Bernoulli(p_t) shows heads. p may be a function of t.

    The coins depend on the seed and `start` alone, so a resumed run needs no stored generator.
    """
    rng = np.random.default_rng([seed, start])
    if not callable(p):
        return int(rng.geometric(p))
    t = np.arange(start, start + _TOSSES)
    while not (heads := rng.random(_TOSSES) < p(t)).any():
        t = t + _TOSSES
    return int(t[heads.argmax()]) + 1 - start


class Step(NamedTuple):
    """A local step is −eta·direction."""

    eta: float
    direction: Array  # H⁻¹(∇f(x) − y)


class Stepper(ABC):
    """One worker's part in a round: where it begins, its minibatches, and the metric and size of each step."""

    start: Array
    y: Array

    @abstractmethod
    def minibatches(self) -> Iterator[Rows]: ...

    @abstractmethod
    def evaluated(self, x: Array, rows: Rows) -> Minibatch:
        """With its summed gradient at x."""

    @abstractmethod
    def step(self, x: Array, batch: Minibatch, gradient: Array) -> Step:
        """For the corrected gradient ∇f(x) − y."""

    @abstractmethod
    def report(self, x_tilde: Array) -> Report: ...


@dataclass(frozen=True, kw_only=True)
class SkipPlan(Plan, ABC):
    """A round: the steps whose coins showed tails, and the gradient step of the one after."""

    corrections: dict[int, Array]  # each worker's y

    divisible = False

    @abstractmethod
    def stepper(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Stepper: ...

    def work(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        stepper = self.stepper(objective, worker, blocks)
        x = stepper.start
        for rows in stepper.minibatches():
            x, batch = _within_domain(stepper, x, rows)
            if not batch.counts.weight:
                continue
            gradient = batch.gradient / batch.counts.weight - stepper.y
            eta, direction = stepper.step(x, batch, gradient)
            if eta:
                x = x - eta * direction
        return stepper.report(x)


def _within_domain(stepper: Stepper, x: Array, rows: Rows) -> tuple[Array, Minibatch]:
    """x and its minibatch. If the rows' loss is not defined at x, the steps so far are shortened until it is."""
    for _ in range(_MOST_RETREATS):
        try:
            return x, stepper.evaluated(x, rows)
        except DomainError:
            x = 0.5 * (x + stepper.start)
    return stepper.start, stepper.evaluated(stepper.start, rows)


class Skip(StreamMethod[Any]):
    """The solver's half of a round. Its state has `corrections`."""

    name = "skip"

    @abstractmethod
    def _qp_metric(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> Hessian:
        """(p/η)·H, once H has learnt from the round's rows."""

    @abstractmethod
    def _output(self, gradient: Array, tally: RowCounts) -> None:
        """Set `model` from the new `point`. The QP's forces balance this gradient there."""

    def _shortened(self, plan: Plan, reports: Sequence[Report], x_tilde: Array) -> Array:
        """For a schedule that knows only now how long the round's steps should have been."""
        return x_tilde

    def _synchronise(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        """The step whose coin showed heads."""
        state = self.state
        reports = [report for report in reports if report.x is not None]
        weights = [report.sweep.tally.weight for report in reports]
        ends = np.array([(report.x, report.y) for report in reports])
        x_tilde, y = np.average(ends, axis=0, weights=weights)
        x_tilde = self._shortened(plan, reports, x_tilde)
        metric = self._qp_metric(plan, reports, sweep)

        state.point = self._step(state.point, x_tilde, y, metric)
        x = state.point.x

        state.corrections = dict(state.corrections)
        for report, (worker_x, worker_y) in zip(reports, ends, strict=True):
            state.corrections[report.worker] = worker_y + 0.5 * (metric @ (x - worker_x))

        self._output(y + metric @ (x - x_tilde), sweep.tally)
