"""An online Newton method: sequential quadratic programming on a running quadratic model of the loss.

Each round adds its rows' gradient and Hessian to a quadratic model of every row so far, and then minimises that
model under the constraints. For squared loss the model is the loss itself, so the result depends neither on the
order of the rows nor on who read them.

Another loss is near its quadratic only near where that was taken. So the solver holds on to the few
thousand most influential rows, and evaluates those afresh at each step.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.kernels.tracking.forgetting import CONTRADICTED, RETAINED
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.objective import PassResult, RowCounts, Sampling
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.qp.preconditioner import FLOOR, Metric
from ssqp_stream.solvers.newton.state import OnlineNewtonState
from ssqp_stream.solvers.online.method import Plan, Report, StreamMethod, summed_reports
from ssqp_stream.solvers.paper.schedules import Schedule
from ssqp_stream.solvers.separation import is_separable
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, SmoothFunction, project_feasible

# Up to this many variables, a row's d² for the curvature costs little more than reading it.
_CHEAP_SIZE = 32
_LEAST_RATE = 1 / 256
# Up to this many variables, the Hessian is kept as a factor for as long as it is nearly singular.
# Squared loss begins with one up to twice as many, and keeps one while the floor would hide a direction.
_FACTORED_SIZE = 128
# Past this many variables a QP takes a good part of a second, so single predictions may lack this share of the rows.
_FRESH_SIZE = 1024
_STALENESS = 0.05
_LONGEST_ROUND = 1 << 30
# Fewer rows a variable than this are often separable by chance.
_SEPARATED_ROWS = 50
# Rows held for a loss that is not quadratic: a number for each variable, within a least and a most in values.
_HELD_ROWS = 64
_LEAST_HELD = 4096
_MOST_HELD_VALUES = 1 << 21
_LEAST_TESTED = 2
# A column has had a spike if its mean curvature is this many times its geometric mean.
_SPIKE = 100.0
# A mean loss this far above the start's is a wild row's doing.
_DROWNING = 100.0


class OnlineNewton(StreamMethod[OnlineNewtonState]):
    """Minimises a quadratic model of all the rows so far after each round."""

    name = "newton"
    combine = staticmethod(summed_reports)
    # Wider rows than `_CHEAP_SIZE` are sampled at the rate of this many rows a variable, over the rows so far. On a
    # steady stream that adds about its inverse to the excess loss.
    _exact_rows = 30

    @property
    def staleness(self) -> float:
        return _STALENESS if self.program.objective.size > _FRESH_SIZE else 0.0

    @property
    def any_order(self) -> bool:
        return self.program.objective.quadratic

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.schedule = Schedule(settings)
        self.state = OnlineNewtonState(Iterate.first(program), Iterate.first(program))
        size = program.objective.size
        self._separation = (-1, False)
        self._factors = program.objective.can_factor and size <= _FACTORED_SIZE
        most = 2 * _FACTORED_SIZE if program.objective.quadratic else _FACTORED_SIZE
        self._begins_factored = program.objective.can_factor and size <= most
        self._capacity = min(max(_LEAST_HELD, _HELD_ROWS * size), max(_MOST_HELD_VALUES // size, 256))

    def warm_start(self, expansion: QuadraticModel, tally: RowCounts) -> None:
        self.state.summary = expansion
        self.state.tally = tally

    def plan(self) -> Plan:
        state = self.state
        objective = self.program.objective
        t = self.schedule.steps_to_next_qp(self.state.t)
        sampling = state.sampling or Sampling(
            cutoff=math.inf if objective.quadratic else 0.0, factored=self._begins_factored
        )
        rows = int(self.schedule.batch_sizes(t).sum())
        return Plan(state.model.x, len(t), max(rows, self._least_rows(sampling)), sampling)

    def _least_rows(self, sampling: Sampling) -> int:
        """A quadratic is modelled as well from afar, so its rounds can be long. Each costs a QP and a round trip."""
        settings = self.settings
        state = self.state
        given = settings.memory_rows or settings.batch_size or state.t < settings.kickstart
        if given or not self.program.objective.quadratic:
            return 0
        return min(state.tally.used if sampling.rate >= 1 else state.tally.used // 2, _LONGEST_ROUND)

    def _update(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        state = self.state
        if self._has_new_unit(sweep):
            state.long_run = state.log_curvature = None
        self._forget(sweep.tally.used)
        fresh = sweep.expansion if plan.x is state.point.x else sweep.expansion.moved(state.point.x - plan.x)
        before = state.summary
        summary = fresh if state.summary is None else state.summary + fresh
        # Only differences of the model's value matter; a large constant would drown them.
        state.summary = replace(summary, value=0.0, curvature=summary.curvature.centred())
        self._summarise(fresh, sweep)
        if sweep.aside:
            state.held = Rows.join([*([state.held] if state.held else []), *sweep.aside])
        if self.settings.memory_rows is not None:
            state.long_run = fresh if state.long_run is None else state.long_run + fresh
            self._note_curvature(fresh)
        # With fewer rows than about three a variable, an exact fit would predict wildly.
        scarcity = self.program.objective.size / (state.tally.used + sweep.tally.used)
        if sweep.aside and self.program.objective.linked:
            self._step_back(Rows.join(sweep.aside))
        metric = self._improve(0.1 * scarcity if scarcity > 1 / 3 else FLOOR, state.tally.used + sweep.tally.used)
        self._choose_sampling(metric, before, sweep)

    def _summarise(self, fresh: QuadraticModel, sweep: PassResult) -> None:
        """These rows have joined the summary."""

    def _retiring(self) -> Sampling:
        """How held rows are swept when they join it."""
        return Sampling()

    def _faded(self, held: Rows, keep: float) -> Rows:
        return held.reweighted(keep)

    def _wild(self, held: Rows) -> Array | None:
        return None

    def _least_curvature(self) -> float:
        return 0.0

    def _improve(self, floor: float, rows: int) -> Metric:
        sqp = self._sqp(floor)
        self._move(sqp.improve())
        return sqp.metric

    def _step_back(self, fresh: Rows) -> None:
        """Go towards the start, if a wild row's loss drowns all the others. Down eᶻ, Newton's steps are 1 long."""
        state = self.state
        objective = self.program.objective
        start = self.program.constraints.clip(self.program.start)
        assert state.summary is not None
        rise = objective.value(state.point.x, fresh) - objective.value(start, fresh)
        if rise > _DROWNING * (state.summary.weight + fresh.weights.sum()):
            smooth = self._smooth()
            best = state.point.x
            way = state.point.x - start
            least = smooth.value(best)
            while (value := smooth.value(start + (way := way / 2))) < least:
                best = start + way
                least = value
            self._move(replace(state.point, x=best))

    @property
    def _weight(self) -> float:
        """Of all the rows so far, summarised or held."""
        state = self.state
        assert state.summary is not None
        return float(state.summary.weight + (state.held.weights.sum() if state.held else 0.0))

    def expansion(self) -> QuadraticModel | None:
        return None if self.state.summary is None else self._smooth().expand(self.state.model.x) * self._weight

    def separated(self) -> bool:
        """The held rows are the hardest ones. They are separated if a far larger model fits them all but exactly."""
        program = self.program
        state = self.state
        enough = state.tally.used >= _SEPARATED_ROWS * program.objective.size
        if not (program.objective.may_be_unbounded and enough and state.held):
            return False
        if self._separation[0] != state.rounds:
            self._separation = state.rounds, is_separable(program, state.model.x, state.held)
        return self._separation[1]

    def polish(self) -> None:
        if self.state.summary is not None:
            # A line search assumes that it starts within the bounds, which new bounds may not allow.
            self._shift(replace(self.state.point, x=self.program.constraints.clip(self.state.point.x)))
            self._move(self._sqp(FLOOR).converge(limit=30))

    def _shift(self, point: Iterate) -> None:
        state = self.state
        assert state.summary is not None
        state.summary = replace(state.summary.moved(point.x - state.point.x), value=0.0)
        state.point = point

    def _forget(self, rows: int) -> None:
        state = self.state
        if self.settings.memory_rows is None or state.summary is None:
            return
        keep = math.exp(-rows / self.settings.memory_rows)
        state.summary = state.summary * keep
        if state.long_run is not None and state.long_run.weight > 0:
            retained = self._usual_curvature(state.long_run) * (RETAINED * rows / state.long_run.weight)
            state.summary = replace(state.summary, curvature=state.summary.curvature + retained)
        if state.held:
            state.held = self._faded(state.held, keep)

    def _has_new_unit(self, sweep: PassResult) -> bool:
        """Whether a column that seems to have gone quiet still explains the target, by Rao's score test.

        Its long-run curvature is then in a unit that it no longer has.
        """
        state = self.state
        objective = self.program.objective
        if state.long_run is None or not state.long_run.weight or not isinstance(objective, LinearModel):
            return False
        fresh = sweep.expansion
        for rows in sweep.aside:
            fresh += objective.sweep(state.point.x, rows).expansion
        if sweep.tally.used < _LEAST_TESTED or not fresh.weight:
            return False
        curvature = fresh.curvature.centred()
        usual = state.long_run.curvature.centred().entries * (fresh.weight / state.long_run.weight)
        quiet = (curvature.entries > 0) & (curvature.entries < RETAINED * usual)
        score = fresh.gradient
        if curvature.shift is not None:
            score = score - np.append(curvature.shift * score[-1], 0.0)
        usual_weight = fresh.weight / sweep.tally.used
        dispersion = usual_weight if objective.linked else 2 * fresh.value / sweep.tally.used
        return bool((quiet & (score**2 > CONTRADICTED**2 * dispersion * curvature.entries)).any())

    def _note_curvature(self, fresh: QuadraticModel) -> None:
        state = self.state
        assert state.summary is not None
        if fresh.weight > 0 and isinstance(self.program.objective, LinearModel):
            shift = state.summary.curvature.shift
            diagonal = (
                fresh.curvature.centred().entries if fresh.curvature.shift is not None else fresh.curvature.entries
            )
            if shift is not None and not diagonal[:-1].any():
                diagonal = fresh.curvature.about(shift).entries
            notes = np.array([np.log(np.where(diagonal > 0, diagonal / fresh.weight, 1.0)), diagonal > 0])
            state.log_curvature = notes if state.log_curvature is None else state.log_curvature + notes

    def _usual_curvature(self, long_run: QuadraticModel) -> Hessian:
        """The long run's, except that a spike in a column does not raise it for ever."""
        state = self.state
        if state.log_curvature is None or state.summary is None:
            return long_run.curvature
        logs, rounds = state.log_curvature
        most = np.where(rounds > 0, _SPIKE * long_run.weight * np.exp(logs / np.maximum(rounds, 1)), np.inf)
        centred = long_run.curvature.centred().squared()
        if not (spiked := centred.entries > most).any():
            return long_run.curvature
        shrink = np.sqrt(np.divide(most, _SPIKE * centred.entries, out=np.ones(len(most)), where=spiked))
        return Hessian(dense(centred.matrix) * shrink * shrink[:, None], state.summary.curvature.shift)

    def _smooth(self) -> SmoothFunction:
        """The mean loss of all rows so far: their quadratic model, and the held rows exactly."""
        state = self.state
        objective = self.program.objective
        assert state.summary is not None
        if not state.held:
            return SmoothFunction.quadratic(state.summary.mean(), state.point.x)
        return SmoothFunction.of_rows(
            objective,
            state.held,
            SmoothFunction.quadratic(state.summary, state.point.x),
            state.summary.weight,
            self._wild(state.held),
        )

    def _sqp(self, floor: float) -> LineSearchSqp:
        return LineSearchSqp(self.program, self._smooth(), self.state.point, self.settings.penalty, floor)

    def _move(self, point: Iterate) -> None:
        state = self.state
        assert state.summary is not None
        if not self.program.constraints.is_feasible(point.x):
            model = project_feasible(self.program, self._smooth().expand(point.x).curvature, point)
            point = replace(point, qp_solves=model.qp_solves)
        else:
            model = point
        self._shift(point)
        state.model = model

    def _choose_sampling(self, metric: Metric, before: QuadraticModel | None, sweep: PassResult) -> None:
        state = self.state
        objective = self.program.objective
        sampling = state.sampling or self.plan().sampling
        if metric.hessian is not None:
            if state.held and len(state.held) > self._capacity:
                self._retire(np.arange(len(state.held)) >= self._capacity)
                state.sampling = Sampling()
            return
        if state.held and len(state.held) > self._capacity:
            sampling = replace(sampling, least_curvature=self._least_curvature())
            influence, weights = objective.influence(
                state.point.x, state.held, dense(metric.root), sampling.least_curvature
            )
            # Retire a little more than is needed, so that this is not done every round.
            order = np.argsort(-influence, kind="stable")
            kept = self._capacity * 7 // 8
            self._retire(np.isin(np.arange(len(order)), order[kept:]))
            sampling = replace(sampling, influence=weights, cutoff=float(influence[order[kept]]) or math.inf)
            sampling = replace(sampling, cutoff=self._workers_cutoff(sampling, metric, sweep.tally.used))
            if self.settings.memory_rows is not None:
                sampling = replace(sampling, influence=weights, cutoff=0.0)
        rng = np.random.default_rng([self.settings.seed, state.rounds, 1])
        rate = self._rate(metric, before, sweep)
        probes = metric.probes(rng) if rate < 1 or 0 < sampling.cutoff < math.inf else None
        factored = self._factors and (metric.weak or state.tally.used < 3 * objective.size)
        if not self._factors and objective.can_factor and objective.quadratic:
            # Exactly dependent columns, as of categories, are common and need no factor.
            young = state.tally.used < 3 * objective.size
            factored = self._begins_factored if young else metric.is_barely_curved()
        if state.summary and not factored:
            state.summary = replace(state.summary, curvature=state.summary.curvature.squared())
            state.long_run = state.long_run and replace(state.long_run, curvature=state.long_run.curvature.squared())
        state.sampling = replace(
            sampling, rate=rate, phase=rng.random(), shift=metric.shift, probes=probes, factored=factored
        )

    def _workers_cutoff(self, sampling: Sampling, metric: Metric, rows: int) -> float:
        """The influence at which workers set a row aside, given the least that is held, after a round of so many."""
        return sampling.cutoff

    def _retire(self, leaving: Array) -> None:
        state = self.state
        assert state.held is not None
        assert state.summary is not None
        sweep = self.program.objective.sweep(state.point.x, state.held[leaving], self._retiring())
        state.summary = replace((retired := sweep.expansion) + state.summary, value=0.0)
        self._summarise(retired, sweep)
        if state.long_run is not None:
            state.long_run = retired + state.long_run
            self._note_curvature(retired)
        state.held = state.held[~leaving]

    def _rate(self, metric: Metric, before: QuadraticModel | None, sweep: PassResult) -> float:
        """The share of rows to take for the curvature.

        An error in the curvature matters in proportion to how far the fit has yet to move. So the rate falls
        while the stream is steady, and rises when a round's gradient differs by more than noise explains.
        """
        objective = self.program.objective
        size = objective.size
        fresh = sweep.expansion
        dispersion = self._dispersion(fresh)
        if size <= _CHEAP_SIZE or before is None or not before.weight or not dispersion:
            return 1.0
        surprise = (fresh.gradient / fresh.weight - before.gradient / before.weight) @ metric.root
        drift = float(surprise @ surprise) / dispersion - 2 * size / sweep.tally.used
        horizon = min(self.state.tally.used + sweep.tally.used, self.settings.memory_rows or math.inf)
        return min(1.0, max(self._exact_rows * size / horizon, _LEAST_RATE, 30 * drift))

    def _dispersion(self, fresh: QuadraticModel) -> float | None:
        """The variance of ℓ′ over the mean of ℓ″, if the curvature may be sampled."""
        return 2 * fresh.value / fresh.weight if self.program.objective.quadratic and fresh.value > 0 else None
