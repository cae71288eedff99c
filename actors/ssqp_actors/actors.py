"""The actors. Each only hosts an object of `ssqp_stream`, which knows nothing of Ray."""

import gc
import logging
import os
import socket
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any

import ray
from ray import cloudpickle
from ray.exceptions import ObjectLostError, OutOfMemoryError, RayActorError, RayTaskError, WorkerCrashedError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ssqp_actors import tree
from ssqp_actors.cluster import REAL_HOME
from ssqp_actors.idle import IdleWork
from ssqp_actors.parcels import StoredParcel
from ssqp_actors.tree import Calls, Peers, branches
from ssqp_stream.arrays import one_thread
from ssqp_stream.errors import InputError, SolverLostError, SsqpError
from ssqp_stream.runtime.engine import Pool
from ssqp_stream.solvers.keys.parcels import send_by_reference
from ssqp_stream.solvers.online.workers import Combine
from ssqp_stream.startup import lasting_imports

# An idle worker answers this often, so that it is never out of reach for long.
_LONG_POLL = 0.5
# A call that kills its worker this often will always do so.
_RETRIES = 8
# A worker's claim on a processor. A whole one would leave it waiting for ever on a small cluster; none at all
# would let it land on a head or a driver's node that has asked for no work.
_CLAIM = 0.01
_SLOW_START = 30.0
# Ray moves an argument of 100 KiB to its object store.
_BY_VALUE = 90_000
# Ray would keep a record of each of its last 100,000 calls, which takes hundreds of MiB.
UNTRACED = {"enable_task_events": False}
# The errors by which Ray says that a process is gone. Its memory monitor's is not a RayActorError.
LOST = (RayActorError, ObjectLostError, OutOfMemoryError, WorkerCrashedError)


class Host:
    """Builds its object at the first call, so that an error in doing so reaches the caller as itself."""

    def __init__(self, recipe: bytes, *arguments: Any) -> None:
        if REAL_HOME in os.environ:
            os.environ["HOME"] = os.environ[REAL_HOME]
        send_by_reference(StoredParcel.of)
        self.load(recipe, *arguments)

    def load(self, recipe: bytes, *arguments: Any) -> None:
        self._recipe = recipe
        self._arguments = arguments
        self._hosted: Any = None

    def check(self, release: str, probe: Callable[[], None] | None) -> None:
        if (installed := version("ssqp-stream")) != release:
            raise InputError(
                f"The node {socket.gethostname()} has ssqp-stream {installed}. Install {release} there too."
            )
        if probe:
            probe()

    def call(self, method: str, *arguments: Any) -> Any:
        if self._hosted is None:
            with nullcontext() if gc.get_freeze_count() else lasting_imports():
                make = cloudpickle.loads(self._recipe)
            self._hosted = make(*self._arguments)
        with one_thread():
            return getattr(self._hosted, method)(*arguments)


class SfoWorker(Host):
    """The actor of a worker, which is the paper's stochastic first-order oracle. It is also a node of the tree."""

    def __init__(self, recipe: bytes) -> None:
        super().__init__(recipe)
        self._peers: Peers | None = None
        self._idle = IdleWork(lambda: bool(getattr(self._hosted, "read_ahead", bool)()))

    def call(self, method: str, *arguments: Any) -> Any:
        with self._idle.paused():
            return super().call(method, *arguments)

    def reduce(self, method: str, calls: Calls, combine: Combine, fan_out: int, peers: list[Any]) -> list[Any]:
        """The first of the `calls` is this worker's own. `peers` holds a reference, which is fetched only once."""
        this_worker, *others = calls
        if not others:
            return [self.call(method, *calls[this_worker])]
        self._peers = self._peers or ray.get(peers[0])
        below = _passed_on(self._peers, method, {worker: calls[worker] for worker in others}, combine, fan_out, peers)
        return combine([self.call(method, *calls[this_worker]), *chain.from_iterable(get(below))])


def _passed_on(workers: Any, method: str, calls: Calls, combine: Combine, fan_out: int, peers: list[Any]) -> list[Any]:
    return [
        workers[min(branch)].reduce.remote(method, branch, combine, fan_out, peers)
        for branch in branches(calls, fan_out)
    ]


class SolverActor(Host):
    """The actor of the solver. It has its own name so that `ps` and Ray's dashboard show which it is."""


def get(references: Any) -> Any:
    """`ray.get`, with our own errors freed of Ray's wrapping."""
    try:
        return ray.get(references)
    except RayTaskError as error:
        if isinstance(error.cause, SsqpError | OSError):
            raise error.cause from None
        raise


class ActorPool:
    """The workers' actors, as the solver calls them."""

    def __init__(self, workers: Sequence[Any], peers: Any, fan_out: int) -> None:
        self.workers = workers
        self.size = len(workers)
        self._peers = peers
        self._fan_out = fan_out
        self._waits: dict[int, Any] = {}

    def map(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        calls = [self.workers[index].call.remote(method, *given) for index, given in arguments.items()]
        return dict(zip(arguments, get(calls), strict=True))

    def reduce(self, method: str, arguments: Calls, combine: Combine) -> list[Any]:
        replies = get(_passed_on(self.workers, method, arguments, combine, self._fan_out, [self._peers]))
        return combine(list(chain.from_iterable(replies)))

    def ready(self, cursors: Mapping[int, Any], timeout: float) -> list[int]:
        """Each worker waits for its own rows, so an idle one costs the others nothing."""
        for index in cursors.keys() - self._waits:
            self._waits[index] = self.workers[index].call.remote("wait", cursors[index], _LONG_POLL)
        waits = list(self._waits.values())
        if not ray.wait(waits, timeout=timeout)[0]:
            return []
        done = ray.wait(waits, num_returns=len(waits), timeout=0)[0]
        return [index for index, wait in sorted(self._waits.items()) if wait in done and get(self._waits.pop(index))]


def _recipe(make: Callable[..., Any], folder: Path) -> bytes:
    """The user's modules beside the job travel with the pickle, since the actors cannot import them."""
    beside = [
        module
        for name, module in list(sys.modules.items())
        if "." not in name and not name.startswith("ssqp_") and name != "__main__" and _lies_in(module, folder)
    ]
    for module in beside:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(make))
    finally:
        for module in beside:
            cloudpickle.unregister_pickle_by_value(module)


def _lies_in(module: Any, folder: Path) -> bool:
    file = vars(module).get("__file__") if hasattr(module, "__dict__") else None
    return isinstance(file, str) and Path(file.removesuffix("/__init__.py")).parent == folder


class ActorGroup:
    """A job's actors. They have no names, so jobs that share a cluster cannot clash."""

    def __init__(self, workers: Sequence[Callable[[], Any]], folder: Path, joined: bool) -> None:
        claim = _CLAIM if joined or "CPU" in ray.cluster_resources() else 0
        # Calls to workers say all that they depend on, so Ray may restart one and repeat the call.
        worker = ray.remote(SfoWorker).options(
            **UNTRACED, num_cpus=claim, max_restarts=-1, max_task_retries=_RETRIES, scheduling_strategy="SPREAD"
        )
        # Ray frees a large argument once it has been used, and could then not restart the worker. It logs an error
        # about any argument in its object store, even one that is held as these are, so a small one goes by value.
        recipes = (_recipe(make, folder) for make in workers)
        self._recipes = [recipe if len(recipe) < _BY_VALUE else ray.put(recipe) for recipe in recipes]
        self._workers: list[Any] = [worker.remote(recipe) for recipe in self._recipes]
        self._folder = folder
        self._peers = ray.put(Peers.of(self._workers))
        self._solver: Any = None

    def install(self, solver: Callable[[Pool], Any]) -> None:
        arguments = _recipe(solver, self._folder), ActorPool(self._workers, self._peers, tree.FAN_OUT)
        if self._solver is not None:
            self._solver.load.remote(*arguments)
            return
        # Beside the driver, whose loss ends the job in any case: one node fewer that matters.
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=True)
        self._solver = (
            ray.remote(SolverActor).options(**UNTRACED, num_cpus=0, scheduling_strategy=here).remote(*arguments)
        )

    def check(self, probe: Callable[[], None] | None) -> None:
        checks = [worker.check.remote(version("ssqp-stream"), probe) for worker in self._workers]
        if late := ray.wait(checks, num_returns=len(checks), timeout=_SLOW_START)[1]:
            logging.getLogger("ssqp").warning("Waiting for %d workers. Each needs a node with a free CPU.", len(late))
        try:
            get(checks)
        except (RayActorError, RayTaskError) as error:
            cause = str(error).strip().splitlines()[-1]
            raise SsqpError(f"A worker did not start ({cause}). Install ssqp-stream on every node.") from None

    def call(self, method: str, *arguments: Any) -> Any:
        try:
            return get(self._solver.call.remote(method, *arguments))
        except LOST as error:
            ray.kill(self._solver)
            self._solver = None
            raise SolverLostError(str(error)) from None

    def close(self) -> None:
        for actor in filter(None, (self._solver, *self._workers)):
            ray.kill(actor)
