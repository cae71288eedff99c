import shutil
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest
from hypothesis import HealthCheck, settings
from playwright.sync_api import sync_playwright

from ssqp_actors.cluster import connection
from ssqp_stream.arrays import one_thread
from tests.broker import Broker
from tests.support import free_port, plant, unavailable, write_job

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test that starts processes is slow."""
    for item in items:
        if {"broker", "cluster", "page", "spawn"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    with one_thread():
        yield


@pytest.fixture(scope="module")
def cluster():
    """One embedded Ray cluster for a module's jobs, since each start takes seconds."""
    with connection(None):
        yield


@pytest.fixture
def data(tmp_path):
    path = tmp_path / "data.csv"
    plant().to_csv(path, index=False)
    return path


@pytest.fixture
def spawn():
    """Starts `ssqp` in the background, and ends whatever is left of it after the test."""
    started = []

    def start(*arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        command = [sys.executable, "-m", "ssqp_stream", *map(str, arguments)]
        started.append(subprocess.Popen(command, start_new_session=True, **options))
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
            process.wait()


@pytest.fixture
def service(spawn, tmp_path):
    """Starts a job that listens on a free port. Returns its process and the port."""

    def start(tables, **options):
        port = free_port()
        path = write_job(
            tmp_path / "job.toml", tables | {"run": {"listen": f"127.0.0.1:{port}"} | tables.get("run", {})}
        )
        return spawn("run", path, "--json", **options), port

    return start


@pytest.fixture
def broker(tmp_path):
    made = Broker(tmp_path / "broker")
    if made.own and not made.binary():
        unavailable("no broker: noida-db does not install here, and SSQP_TEST_KAFKA is not set")
    yield made.start()
    made.stop()


@pytest.fixture
def page():
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not chromium:
        unavailable("no browser: chromium is not on the PATH")
    with sync_playwright() as playwright:
        # The browser's own background requests must find no host.
        quiet = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = playwright.chromium.launch(executable_path=chromium, args=quiet)
        yield browser.new_page(viewport={"width": 1280, "height": 860})
        browser.close()
