"""The failure points of docs/recovery.md that need Ray."""

import json
import random
import subprocess
import threading
import time

import numpy as np
import psutil
import pytest

import ssqp_stream as ssqp
from tests.support import (
    actors,
    braked,
    eventually,
    fitted,
    job,
    least_squares,
    plant,
    read_log,
    running,
    stop,
    wait_for_rows,
    write_job,
)


@pytest.mark.slow
def test_driver_solver_or_worker_is_killed(tmp_path, spawn):
    """Twenty kills at random moments. Each waits until the job is moving again."""
    frame = plant(10_000)
    frame.loc[::1000, "b"] = np.nan
    frame.to_csv(tmp_path / "data.csv", index=False)
    brake, braking = braked(tmp_path, 0.01)
    tables = job("data.csv", {"kind": "norm", "bound": 3}, braking, solver={"method": "ssqp", "batch_size": 20})
    tables |= {"run": {"workers": 2, "state": "state", "checkpoint_every": 0.05}, "sink": [{"uri": "log.jsonl"}]}
    path, log, rng = write_job(tmp_path / "job.toml", tables), tmp_path / "log.jsonl", random.Random(0)
    victims = rng.sample(["driver"] * 4 + ["SolverActor"] * 8 + ["SfoWorker"] * 8, 20)
    driver, size = spawn("run", path, "--json"), 0
    for victim in victims:
        eventually(lambda size=size: log.exists() and log.stat().st_size > size, 120)
        time.sleep(rng.uniform(0, 0.1))
        assert driver.poll() is None
        if victim == "driver":
            family = psutil.Process(driver.pid).children(recursive=True)
            driver.kill()
            eventually(lambda family=family: not running(family), 30)
            driver = spawn("run", path, "--json")
        else:
            rng.choice(eventually(lambda d=driver, v=victim: actors(d.pid, v))).kill()
            time.sleep(0.2)
        size = log.stat().st_size
    brake.unlink()
    output, errors = driver.communicate(timeout=180)
    assert driver.returncode == 0, errors
    broken, versions = ssqp.Result(json.loads(output)), [record["version"] for record in read_log(log)]
    whole = ssqp.run(path, {"run.engine": "local", "run.state": "other"})
    assert broken.rows == whole.rows == {"used": 9990, "rejected": 10}
    np.testing.assert_allclose(fitted(broken), fitted(whole), rtol=0, atol=1e-9)
    assert versions == list(range(1, broken.version + 1))
    # Each rerun first publishes the model that it resumed from.
    assert 0 <= broken.version - whole.version <= victims.count("driver")


def test_actor_dies_on_a_source_that_cannot_replay(service):
    frame = plant(4000)
    driver, port = service(job("-", model={"lags": {"a": 1}}, run={"engine": "ray"}), stdin=subprocess.PIPE)
    for part, victim in enumerate(["SfoWorker", "SolverActor", "Relay", None]):
        driver.stdin.write(frame[part * 1000 : (part + 1) * 1000].to_csv(index=False, header=not part))
        driver.stdin.flush()
        wait_for_rows(port, 1000 * (part + 1))
        if victim:
            actors(driver.pid, victim)[0].kill()
    result = stop(driver)
    assert result.rows == {"used": 3999, "rejected": 1}
    np.testing.assert_allclose(fitted(result), least_squares(frame.assign(lag=frame["a"].shift()).dropna()), atol=1e-9)


def test_code_on_the_cluster_can_subscribe(cluster):
    import ray

    seen, threads = [], []

    def follow(iterate):
        if not threads:
            subscription = ssqp.subscribe(ray.get_actor("plant", namespace="ssqp"))
            threads.append(threading.Thread(target=seen.extend, args=[subscription]))
            threads[0].start()

    result = ssqp.run(job("sim://plant?rows=30000&rate=5000", run={"engine": "ray", "name": "plant"}), callback=follow)
    threads[0].join(30)
    assert len(seen) > 2
    assert seen[-1] == result


def test_actor_runs_out_of_memory(cluster, data, monkeypatch):
    """The error is the one that Ray's memory monitor raises, though no memory is used up to get it."""
    import ray

    from ssqp_actors import actors

    calls, get = [], actors.get

    def failing(references):
        calls.append(answer := get(references))
        if len(calls) == 3:
            raise ray.exceptions.OutOfMemoryError("The node is running low on memory.")
        return answer

    monkeypatch.setattr(actors, "get", failing)
    result = ssqp.run(job(data, run={"engine": "ray"}))
    assert (len(calls) > 3, result.rows["used"]) == (True, 2000)
    np.testing.assert_allclose(fitted(result), least_squares(plant()), atol=1e-9)
