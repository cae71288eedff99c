"""Joins a Ray cluster, or starts one that speaks on loopback alone and leaves nothing behind."""

import logging
import os
import secrets
import shutil
import site
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from ssqp_stream.errors import InputError

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Under `uv run`, Ray would otherwise upload the working folder.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
# Rows never pass through the object store, so it can be small.
_OBJECT_STORE_BYTES = 1 << 29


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


@contextmanager
def _joined(address: str) -> Iterator[None]:
    import ray

    try:
        ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
    except (ConnectionError, ValueError, ray.exceptions.RayError) as error:
        raise InputError(f"Cannot join the Ray cluster at [run] address {address!r}: {error}") from None
    try:
        yield
    finally:
        ray.shutdown()


@contextmanager
def _embedded() -> Iterator[None]:
    # Without this, Ray takes the machine's outward address, and listens on every interface.
    single_machine = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    # Other users of this machine must not reach the cluster. Ray would put a token under HOME, which we move.
    single_machine["RAY_AUTH_TOKEN"] = os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32)
    import ray
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader

    # Ray reads that variable on import, which may have happened already.
    was_enabled, ray_constants.ENABLE_RAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER, False
    # Socket paths go in here, and they may not pass about 100 bytes.
    short = tempfile.gettempdir() if len(tempfile.gettempdir()) < 20 else "/tmp"
    home, real_home = Path(tempfile.mkdtemp(prefix="ssqp", dir=short)), str(Path.home())
    # A head that finds no such file in its home asks the cloud metadata services where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    others = set(psutil.Process().children(recursive=True))
    ours: set[psutil.Process] = set()
    try:
        with _environment(single_machine):
            AuthenticationTokenLoader.instance().reset_cache()
            # A user's own packages are found through HOME, unless this says where they are.
            with _environment({"HOME": str(home), "PYTHONUSERBASE": site.getuserbase()}):
                ray.init(
                    address="local", num_cpus=0, num_gpus=0, include_dashboard=False, log_to_driver=False,
                    logging_level=logging.ERROR, object_store_memory=_OBJECT_STORE_BYTES, _temp_dir=str(home),
                    runtime_env={"env_vars": {"HOME": real_home}},
                )  # fmt: skip
            ours = set(psutil.Process().children()) - others
            yield
    finally:
        for process in list(ours):
            with suppress(psutil.Error):
                ours.update(process.children(recursive=True))
        ray.shutdown()
        for process in ours:
            with suppress(psutil.Error):
                process.kill()
        _wait_until_gone(ours)
        ray_constants.ENABLE_RAY_CLUSTER = was_enabled
        AuthenticationTokenLoader.instance().reset_cache()
        shutil.rmtree(home, ignore_errors=True)


def _wait_until_gone(processes: set[psutil.Process]) -> None:
    """An orphan stays a zombie until init reaps it, which in a container may be never."""
    deadline = time.monotonic() + 5.0
    for process in processes:
        with suppress(psutil.Error):
            while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.01)
