import subprocess
import sys
from contextlib import suppress

import psutil
import pytest
from hypothesis import HealthCheck, settings

from ssqp_actors.cluster import connection
from ssqp_stream.arrays import one_thread
from tests.support import plant

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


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
