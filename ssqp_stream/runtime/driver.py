"""The driver of any job. It alone writes sinks and checkpoints, so no lost or stale actor can."""

import logging
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from copy import copy
from functools import partial
from typing import Any, TypeVar

from ssqp_stream.errors import InputError, SolverLostError, SsqpError, StorageError, WorkerStateLostError
from ssqp_stream.io.changes import whole
from ssqp_stream.io.uri import public
from ssqp_stream.io.waiting import listening
from ssqp_stream.jobs.spec import Job
from ssqp_stream.result import Result
from ssqp_stream.runtime.counters import Counters
from ssqp_stream.runtime.engine import Engine, Update, choose_engine
from ssqp_stream.runtime.outputs import Outputs
from ssqp_stream.runtime.sharding.files import DamagedShardError, Shard
from ssqp_stream.runtime.sharding.snapshots import OpenSnapshot, batches, has_shards, shards_in, without_shards
from ssqp_stream.runtime.shutdown import Stop
from ssqp_stream.runtime.state.checkpoints import Checkpoints
from ssqp_stream.runtime.status import JobStatus
from ssqp_stream.runtime.task import Task
from ssqp_stream.solvers.keys.models import ModelAssembler

# How long the solver runs between two visits of the driver.
_SLICE = 0.25
# Rows that cannot be read again, and dead letters, are held in memory until a snapshot covers them.
_HOLDING_SECONDS = 1.0
# A solver that is lost this often without getting further will always be lost.
_MOST_LOSSES = 8
# How long the driver waits at a time for shards to be written, when it has nothing else to do.
_WRITING_SECONDS = 0.02
# How long a job that has reached its end waits for its sinks and its storage.
_LAST_COMMIT_SECONDS = 60.0
log = logging.getLogger("ssqp")

Reply = TypeVar("Reply")
Callback = Callable[[Result], object]
# Serves a job's status at an address, for as long as the context lasts.
Server = Callable[[str, JobStatus], AbstractContextManager[None]]


def drive(
    job: Job, make: Callable[[dict[str, Any] | None], Task], callback: Callback | None, serve: Server, solving: bool
) -> Result:
    """`make` builds the task, from the checkpoint if there is one."""
    engine = choose_engine(job)
    status = JobStatus(listeners=[callback] if callback else [])
    with ExitStack() as stack:
        stop = stack.enter_context(Stop())
        open_state = _solve_state if solving else _stream_state
        store, saved = open_state(job, status, stack)
        if job.run.listen:
            stack.enter_context(serve(job.run.listen, status))
        with listening(partial(status.report, "source")):
            status.task = task = make(saved)
        stack.callback(task.source.close)
        for text in job.ignored(solving):
            log.warning("%s", text)
        outputs = Outputs(job, saved and saved["outputs"], stack, solving)
        if task.infeasible:
            conflict = whole(task.infeasible)
            status.show(outputs.publish([conflict], last=True) or conflict)
            outputs.flush()
            return conflict
        stop.running = True
        stack.enter_context(engine)
        stop.claim()
        result = Driver(job, task, engine, status, outputs, store, saved).run(stop)
        if solving and store and not stop.requested:
            store.clear()
        return result


def _stream_state(job: Job, status: JobStatus, stack: ExitStack) -> tuple[Checkpoints | None, dict[str, Any] | None]:
    if not job.run.state:
        return None, None
    store = stack.enter_context(closing(Checkpoints(job.run.state, job.folder, keep=job.run.keep)))
    if saved := store.load():
        job.check_resumes(saved["job"])
        store.claim(saved)
    elif store.load_counters():
        store.save_counters({})
    status.counters = Counters(store.load_counters(), store.save_counters)
    return store, saved


def _solve_state(job: Job, status: JobStatus, stack: ExitStack) -> tuple[Checkpoints | None, dict[str, Any] | None]:
    """A solve keeps clear of the job's runs. Its checkpoints only save time, so it can do without them."""
    if not job.run.state:
        return None, None
    try:
        store = stack.enter_context(closing(Checkpoints(job.run.state, job.folder, "solve")))
    except SsqpError as error:
        log.warning("%s The solve goes on without checkpoints.", error)
        return None, None
    with suppress(InputError):
        return store, store.load()
    return store, None


class Driver:
    """Has the solver advance, publishes its iterates, commits checkpoints, and replaces a solver that is lost."""

    def __init__(
        self,
        job: Job,
        task: Task,
        engine: Engine,
        status: JobStatus,
        outputs: Outputs,
        store: Checkpoints | None,
        saved: dict[str, Any] | None,
    ) -> None:
        self.job = job
        self.task = task
        self.engine = engine
        self.status = status
        status.source = public(job.source.uri) if job.source else None
        self.outputs = outputs
        self.store = store
        self._snapshot = saved and saved["solver"]
        # The last checkpoint, or what it would be: the task may have adapted the solver's state to a changed job.
        self._saved = saved and saved | {"job": job.identity(), "task": task.describe()}
        # The next snapshot, while its shards are being collected.
        self._open: OpenSnapshot | None = None
        # When the snapshot was taken, and when it was whole.
        self._taken = self._completed = time.monotonic()
        # Whether anything has happened since the last checkpoint, and since the newest snapshot was taken.
        self._dirty = True
        self._ahead = False
        self._models = ModelAssembler()
        self._losses = 0
        self._local = task.local_lanes()
        lanes = [engine.relay(lane, self._local[k]) if k in self._local else lane for k, lane in enumerate(task.lanes)]
        count = task.workers or min(job.run.workers, len(lanes))
        numbered_lanes = list(enumerate(lanes))
        engine.start([task.worker(index, dict(numbered_lanes[index::count])) for index in range(count)])
        self._install()
        engine.check(task.source)
        status.listeners.append(engine.publish)

    def run(self, stop: Stop) -> Result:
        # Where the source starts is saved before any row is read: "latest" would mean something else next time.
        self._with_retry(self._take_snapshot)
        if not self._try_to_commit() and not self._saved:
            self._commit()
        while not stop.requested or self._local:
            stopping = stop.requested
            if stopping:
                # Rows already taken from a producer exist nowhere else, so stop taking them and learn the rest.
                self.task.stop_taking_rows()
            try:
                if self.outputs.full and not stopping:
                    self._wait_for_sinks()
                    continue
                update = self._visit()
                if update.ended or (stopping and self._local.keys() <= {*update.ended_lanes}):
                    break
            except SolverLostError as error:
                self._replace_solver(error)
        return self._finish(stop)

    def _visit(self) -> Update:
        run = self.job.run
        status = self.status
        seconds = min(_SLICE, run.checkpoint_every)
        update: Update = self._call("advance", seconds, self.outputs.wants_every_iterate)
        status.report("source", update.trouble)
        status.heard = time.monotonic()
        if update.reading:
            status.counters.record(update.reading)
        self._publish(update.iterates)
        self.outputs.hold(update)
        self._dirty |= update.moved
        self._ahead |= update.moved
        in_trouble = status.troubles.keys() & {"sink", "state"}
        holding = self.task.source.local or self.outputs.held or in_trouble
        interval = min(run.checkpoint_every, _HOLDING_SECONDS if holding else 1e9) * (not update.bulky)
        if self._dirty and not self._open and time.monotonic() - self._completed >= interval:
            self._open_snapshot()
        if self._open and self._open.advance():
            self._go_on_from(self._open)
            self._try_to_commit()
        elif not self._dirty and status.checkpointed is not None:
            # Nothing has happened since the checkpoint, so it is as good as new.
            status.checkpointed = status.heard
        self._answer_requests()
        return update

    def _wait_for_sinks(self) -> None:
        time.sleep(_SLICE)
        self.status.heard = time.monotonic()
        self._try_to_commit()
        self._answer_requests()

    def _answer_requests(self) -> None:
        while not self.status.changes.empty():
            self.status.changing = True
            try:
                self._change(*self.status.changes.get())
            finally:
                self.status.heard = time.monotonic()
                self.status.changing = False

    def _publish(self, iterates: list[Result], last: bool = False) -> None:
        for iterate in iterates:
            self._models.complete(iterate)
        if newest := self.outputs.publish(iterates, last):
            self._losses = 0
            self._dirty = self._ahead = True
            self.status.show(newest)
        self.status.report("sink", self.outputs.trouble)

    def _open_snapshot(self) -> OpenSnapshot:
        """It takes the place of any that is not yet whole."""
        snapshot = self._call("snapshot")
        earlier = self._open.snapshot if self._open else self._snapshot
        self._open = OpenSnapshot(snapshot, earlier, self.engine, self.store.shard_files if self.store else None)
        self._ahead = False
        self.outputs.cover()
        return self._open

    def _whole_snapshot(self) -> OpenSnapshot:
        """Of the solver as it is now, which waits meanwhile."""
        opened = self._open_snapshot()
        while not opened.advance(_WRITING_SECONDS):
            self.status.heard = time.monotonic()
        return opened

    def _take_snapshot(self) -> None:
        self._go_on_from(self._whole_snapshot())

    def _go_on_from(self, opened: OpenSnapshot) -> None:
        """Make this snapshot, which is whole, the point from which a lost solver goes on."""
        self._snapshot = snapshot = opened.snapshot
        self._open = None
        self._taken = opened.taken
        self._completed = time.monotonic()
        self.outputs.release()
        if snapshot and "ledger" in snapshot:
            self.engine.release([snapshot["ledger"].cursors[lane] for lane in self._local])

    def _try_to_commit(self) -> bool:
        """A sink or a store that is away for a while costs only work to redo, so the job goes on and says so."""
        try:
            self._commit()
        except StorageError as error:
            if not self.outputs.trouble:
                self.status.report("state", str(error))
            return False
        finally:
            self.status.report("sink", self.outputs.trouble)
            self._delete_unused_shards()
        self.status.report("state", None)
        return True

    def _delete_unused_shards(self) -> None:
        if self.store and has_shards(self._snapshot):
            collected = shards_in(self._open and self._open.snapshot)
            self.store.delete_shards([*shards_in(self._snapshot).values(), *collected.values()])

    def _commit(self) -> None:
        """Make the snapshot the point from which a new driver goes on. The order matters."""
        # 1. Sinks first: a checkpoint must never be ahead of them, or what lies between would be lost.
        outputs = self.outputs.flush()
        # 2. Solver state and source positions in one file, so that they cannot disagree.
        if self.store:
            state = {
                "job": self.job.identity(),
                "task": self.task.describe(),
                "solver": self._snapshot,
                "outputs": outputs,
            }
            self.store.save(state)
            self._saved = state
            self.status.checkpointed = self._taken
        self._dirty = self._ahead or self._open is not None
        # 3. Only now may the source forget those rows, or tell lag monitors that they are done.
        if self._snapshot and "ledger" in self._snapshot:
            self.task.source.commit(self._snapshot["ledger"].cursors)

    def _change(self, change: Callable[[Task], None], answer: Any) -> None:
        """A change is saved before it takes effect, so one that cannot be saved changes nothing."""
        self._with_retry(self._take_snapshot)
        self.task.catch_up(self._snapshot)
        self._try_to_commit()
        try:
            changed = copy(self.task)
            change(changed)
            if self.store and self._saved:
                # On the last checkpoint, which a sink's outage may have left behind the snapshot.
                revised = {"task": changed.describe(), "solver": changed.after_change(self._saved["solver"])}
                self.store.save(self._saved | revised, twice=True)
        except Exception as error:
            # No request may end the job.
            answer.set_exception(error)
            return
        self.status.task = self.task = changed
        self._snapshot = changed.after_change(self._snapshot)
        self._install()
        self._publish(self._with_retry(partial(self._call, "advance", 0.0, False)).iterates, last=True)
        self._with_retry(self._take_snapshot)
        self._try_to_commit()
        answer.set_result(self.status.iterate)

    def _install(self) -> None:
        """A new solver, from the snapshot. It is given the shards before its first call, where a loss is handled."""
        self.engine.install(self.task.solver(without_shards(self._snapshot)))
        self._open = None
        self._lacks_shards = has_shards(self._snapshot)

    def _call(self, method: str, *arguments: Any) -> Any:
        if self._lacks_shards:
            self._restore_shards()
            self._lacks_shards = False
        return self.engine.call(method, *arguments)

    def _restore_shards(self) -> None:
        shards = shards_in(self._snapshot)
        groups = list(batches(shards))
        for group in groups:
            data = {number: self._read(shards[number]) for number in group}
            self.engine.call("restore_shards", data, group is groups[-1])
            self.status.heard = time.monotonic()

    def _read(self, shard: Shard) -> bytes | None:
        """The job cannot go on without it, so storage that is away is waited for."""
        while self.store:
            try:
                return self.store.shard_files.read(shard)
            except DamagedShardError as error:
                raise StorageError(f"{error}. Run the job again, to go on from the checkpoint before.") from None
            except OSError as error:
                self.status.report("state", f"Cannot read a shard from {self.store.uri}: {error}.")
                self.status.heard = time.monotonic()
                time.sleep(_SLICE)
        return shard.data

    def _with_retry(self, action: Callable[[], Reply]) -> Reply:
        while True:
            try:
                return action()
            except SolverLostError as error:
                self._replace_solver(error)

    def _replace_solver(self, error: SolverLostError) -> None:
        lost = "A worker's state" if isinstance(error, WorkerStateLostError) else "The solver"
        self._losses += 1
        if self._losses > _MOST_LOSSES:
            raise SsqpError(f"{lost} is lost again and again. Look for a process that runs out of memory.")
        log.warning("%s was lost. A new solver goes on from the last snapshot.", lost)
        self.status.replacements += 1
        self.outputs.rewind()
        self._install()

    def _finish(self, stop: Stop) -> Result:
        try:
            # The snapshot is taken before the model's last polish, so that a resumed run is an unbroken one.
            last_snapshot = self._whole_snapshot()
            result = self._call("finish")
        except SolverLostError as error:
            self._replace_solver(error)
            return self.run(stop)
        if stop.requested and has_shards(last_snapshot.snapshot):
            # Listing very many keys' models may outlast the time that a supervisor allows.
            self._go_on_from(last_snapshot)
            self._try_to_commit()
        self._models.complete(result)
        if stop.requested and result["status"] == "finished":
            result["status"] = "stopped"
        if self.task.model:
            result["model"] = self.task.model
        result = whole(result)
        self._publish([result], last=True)
        self._go_on_from(last_snapshot)
        deadline = time.monotonic() + _LAST_COMMIT_SECONDS
        while not self._try_to_commit():
            if stop.requested or time.monotonic() > deadline:
                self._commit()
                break
            time.sleep(_SLICE)
        return Result(result)
