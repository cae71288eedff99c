import numpy as np
import pytest

import ssqp_stream as ssqp
from tests.support import ROOT, actors, fitted, job, plant, write_job

pytestmark = pytest.mark.usefixtures("cluster")


@pytest.mark.slow
def test_killing_a_worker_changes_nothing(tmp_path):
    plant(100_000).to_parquet(tmp_path / "data.parquet")
    tables = job(tmp_path / "data.parquet", {"kind": "norm", "bound": 3}, model={"loss": "huber"}, run={"workers": 2})
    killed = []

    def kill_one(iterate):
        if iterate["version"] == 2:
            killed.append(actors(None, "SfoWorker")[0])
            killed[0].kill()

    broken, whole = ssqp.solve(tables, callback=kill_one), ssqp.solve(tables, engine="local", worker_memory=0)
    assert (broken.status, len(killed), broken.passes) == ("optimal", 1, whole.passes)
    np.testing.assert_allclose(fitted(broken), fitted(whole), rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", ["varas", "skip", "ssqp"])
@pytest.mark.slow
def test_a_factorys_problem_gives_the_same_answer_on_both_engines(method):
    path, settings = ROOT / "examples/vessel/job.toml", {"workers": 2, "max_passes": 12}
    on_ray, local = ssqp.solve(path, method, **settings), ssqp.solve(path, method, engine="local", **settings)
    np.testing.assert_allclose(on_ray.x, local.x, rtol=1e-9)
    assert on_ray.objective == pytest.approx(ssqp.solve(path).objective, rel=0.02)


@pytest.mark.slow
def test_a_factorys_problem_streams_a_source(tmp_path):
    plant(20_000).to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "mean.py").write_text(
        "import ssqp_stream as ssqp\n"
        "make = lambda: ssqp.Problem(lambda x, rows: ((rows - x) ** 2).sum(axis=1).mean(), [0, 0], names=['a', 'y'])\n"
    )
    tables = {
        "source": {"uri": "data.csv"},
        "problem": {"factory": "mean:make", "features": ["a", "y"]},
        "constraint": [{"kind": "bounds", "lower": {"a": 0.5}}],
        "run": {"workers": 2},
    }
    result = ssqp.run(write_job(tmp_path / "job.toml", tables))
    np.testing.assert_allclose(result.x, [0.5, plant(20_000)["y"].mean()], atol=1e-5)
