"""Joins a Ray cluster, or starts one that speaks on loopback alone and leaves nothing behind."""

import logging
import os
import secrets
import site
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

import psutil

from ssqp_stream.errors import InputError, SsqpError
from ssqp_stream.io.uri import host_and_port

# Tells actors the HOME that they should have. Ray's own way, a runtime_env, doubles their start-up time.
REAL_HOME = "SSQP_REAL_HOME"
_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Under `uv run`, Ray would otherwise upload the working folder.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
# By default each of Ray's logs may grow to gigabytes, and its actors yield the processor to every other program.
_DAEMONS = {"RAY_ROTATION_MAX_BYTES": str(1 << 22), "RAY_ROTATION_BACKUP_COUNT": "1", "RAY_worker_niceness": "0"}
# Each of its processes would also log its statistics every minute.
_DAEMONS |= {"RAY_event_stats": "0"}
# Rows never pass through the object store, so it can be small.
_OBJECT_STORE_BYTES = 1 << 29
_FIRST_CONTACT = 10.0
_BE_A_NODE = (
    "Run the job on one of its nodes, such as after ray start --address=HEAD --num-cpus=0, or by ray job submit."
)


@contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def connection(address: str | None) -> Iterator[None]:
    """A program that has already joined a cluster keeps it."""
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield
    else:
        with _environment(_QUIET), _joined(address) if address else _embedded():
            yield


def submitted() -> bool:
    """Whether `ray job submit` started this process, which means that its cluster is the one to use."""
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ


@contextmanager
def _joined(address: str) -> Iterator[None]:
    import ray

    if "://" in address:
        raise InputError(f'[run] address {address!r} is a URL. Give the head as "host:6379", or use ray job submit.')
    if address not in ("auto", "local"):
        _reach(address)
    try:
        ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
    except ray.exceptions.AuthenticationError:
        raise InputError(f"The Ray cluster at {address!r} wants its token. Set RAY_AUTH_TOKEN to it.") from None
    except (OSError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        raise SsqpError(f"Cannot join the Ray cluster at {address!r}: {error} {_BE_A_NODE}") from None
    try:
        yield
    finally:
        ray.shutdown()


def _reach(address: str) -> None:
    """Ray itself would try for many minutes. A head may yet come back, so this is no fault of the job's."""
    if not (parts := host_and_port(address)) or not parts[0]:
        raise InputError(f'[run] address is {address!r}; write it as "host:6379" or "auto".')
    try:
        socket.create_connection(parts, _FIRST_CONTACT).close()
    except OSError as error:
        raise SsqpError(f"No Ray head answers at [run] address {address} ({error}). Start it first.") from None
    # A container that shares a node's folder does not see its processes.
    sockets = Path(os.environ.get("RAY_TMPDIR", tempfile.gettempdir())).glob("ray/session_latest/sockets/raylet*")
    if not any(sockets) and not any(process.info["name"] == "raylet" for process in psutil.process_iter(["name"])):
        raise InputError(f"This machine is not a node of the Ray cluster at {address}. {_BE_A_NODE}")


@contextmanager
def _embedded() -> Iterator[None]:
    import ray

    # Socket paths go in here, and they may not pass about 100 bytes.
    home = tempfile.mkdtemp(prefix="ssqp", dir=None if len(tempfile.gettempdir()) < 20 else "/tmp")
    # A head that finds no such file in its home asks the cloud metadata services where it is running.
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    reaper = [sys.executable, "-P", "-m", "ssqp_actors.reaper", home]
    with subprocess.Popen(reaper, stdin=subprocess.PIPE, bufsize=0, start_new_session=True) as watching, _private():
        try:
            # A user's own packages are found through HOME, unless PYTHONUSERBASE says where they are.
            with _environment(
                {"HOME": home, REAL_HOME: str(Path.home()), "PYTHONUSERBASE": site.getuserbase()} | _DAEMONS
            ):
                ray.init(
                    address="local",
                    num_cpus=0,
                    num_gpus=0,
                    include_dashboard=False,
                    log_to_driver=False,
                    logging_level=logging.ERROR,
                    object_store_memory=_OBJECT_STORE_BYTES,
                    _temp_dir=home,
                )
            yield
        finally:
            if watching.stdin:
                # Have it take one more look, while the workers still have their parents.
                with suppress(OSError):
                    watching.stdin.write(b".")
            ray.shutdown()


@contextmanager
def _private() -> Iterator[None]:
    """Keep a new cluster on loopback, and closed to this machine's other users."""
    constants = import_module("ray._private.ray_constants")
    raylet = import_module("ray._raylet")
    # Ray would otherwise save a token under HOME, which is not the same for its daemons and its workers.
    token = os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32)
    # Ray reads the first variable on import, which has happened in this process.
    was_enabled = constants.ENABLE_RAY_CLUSTER
    vars(constants)["ENABLE_RAY_CLUSTER"] = False
    try:
        with _environment({"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_AUTH_TOKEN": token}):
            raylet.AuthenticationTokenLoader.instance().reset_cache()
            yield
    finally:
        vars(constants)["ENABLE_RAY_CLUSTER"] = was_enabled
        raylet.AuthenticationTokenLoader.instance().reset_cache()
