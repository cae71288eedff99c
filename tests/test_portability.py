"""The package needs no module of Unix, no Ray, and no folder that it can write to."""

import json
import os
import re
import subprocess
import sys

import pytest

from tests.support import ROOT, command, job, plant, write_job

BLOCKER = "import sys\nsys.modules.update(dict.fromkeys(['fcntl', 'resource', 'ray']))\n"
HELPER = """
from ssqp_stream.kernels.jit import helper

@helper
def twice(x):
    return 2 * x

print(twice(21), sum(twice.stats.cache_hits.values()))
"""


@pytest.fixture
def bare(tmp_path):
    """An environment in which those modules cannot be imported."""
    (tmp_path / "sitecustomize.py").write_text(BLOCKER)
    return os.environ | {"PYTHONPATH": str(tmp_path)}


@pytest.mark.slow
def test_the_readme_s_example_runs_without_unix_or_ray(bare):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    done = subprocess.run([sys.executable, "-c", example], env=bare, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["solve", "run"])
def test_a_job_with_two_workers_runs_without_unix_or_ray(bare, tmp_path, verb):
    plant(5000).to_csv(tmp_path / "d.csv", index=False)
    write_job(tmp_path / "job.toml", job("d.csv", run={"workers": 2, "state": "state"}, sink=[{"uri": "log.jsonl"}]))
    done = command(verb, "job.toml", "--json", cwd=tmp_path, env=bare)
    assert json.loads(done.stdout)["rows"]["used"] == 5000, done.stderr
    assert "Ray is not installed" in command(verb, "job.toml", "--set", "run.engine=ray", cwd=tmp_path, env=bare).stderr


@pytest.mark.slow
def test_a_damaged_cache_is_mended_and_a_missing_one_is_done_without(tmp_path):
    def run(**variables):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        done = subprocess.run([sys.executable, tmp_path / "program.py"], env=variables, capture_output=True, text=True)
        return done.stdout.strip() or done.stderr

    (tmp_path / "program.py").write_text(HELPER)
    assert (run(), run()) == ("42 0", "42 1")
    for suffix, damage in (("nbi", lambda data: data[:9]), ("nbc", lambda data: data[:999] + b"damage" + data[1005:])):
        (path,) = (tmp_path / "cache").rglob(f"*.{suffix}")
        path.write_bytes(damage(path.read_bytes()))
        assert (run(), run()) == ("42 0", "42 1")
    # A file where a folder is needed stops root too.
    (tmp_path / "__pycache__").touch()
    assert (
        run(**dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "__pycache__/x"))) == "42 0"
    )
