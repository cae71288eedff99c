import numpy as np
import pytest

import ssqp_stream as ssqp
from tests.support import fitted, job, plant, write_job

pytestmark = pytest.mark.usefixtures("cluster")

CONSTRAINTS = [{"kind": "norm", "bound": 3.0}, {"kind": "python", "factory": "beside_the_job:make"}]


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"model": {"loss": "huber"}},
        {"solver": {"method": "skip"}},
        {"solver": {"precondition": False, "L": 2.0, "mu": 1.0, "gamma": 100.0, "seed": 3}},
    ],
)
@pytest.mark.slow
def test_ray_and_local_engines_agree(tmp_path, tables):
    plant(40_000).to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "beside_the_job.py").write_text("def g(x):\n    return x[0] ** 2 - 2\ndef make():\n    return g\n")
    path = write_job(tmp_path / "job.toml", job("data.csv", *CONSTRAINTS, run={"workers": 2}, **tables))
    on_ray, local = ssqp.run(path), ssqp.run(path, {"run.engine": "local"})
    np.testing.assert_allclose(fitted(on_ray), fitted(local), rtol=0, atol=1e-9)
    assert (on_ray.rows, on_ray.version, on_ray.qp_solves) == (local.rows, local.version, local.qp_solves)
    assert (on_ray.method, on_ray.sfo_calls) == (local.method, local.sfo_calls)


@pytest.mark.slow
def test_a_workers_error_reaches_the_user_as_itself(tmp_path):
    plant(5000).to_csv(tmp_path / "part-1.csv", index=False)
    plant(5000).drop(columns="b").to_csv(tmp_path / "part-2.csv", index=False)
    with pytest.raises(ssqp.InputError, match=r"^\S*part-2.csv has no column 'b'"):
        ssqp.run(job(tmp_path, run={"workers": 2}))


@pytest.mark.parametrize(("verb", "method"), [("run", "skip"), ("solve", "varas")])
@pytest.mark.slow
def test_an_own_objective_in_many_variables_runs_on_ray(verb, method):
    rows = np.random.default_rng(0).normal(np.arange(40.0), size=(20_000, 40))
    problem = ssqp.Problem(
        lambda x, rows: 0.5 * ((rows - x) ** 2).sum() / len(rows), np.zeros(40),
        jac=lambda x, rows: x - rows.mean(axis=0), samples=rows, constraints=ssqp.NormBound(50.0),
    )  # fmt: skip
    overrides = {"run.workers": 2, "solver.method": method}
    result = ssqp.run(problem, overrides) if verb == "run" else ssqp.solve(problem, method, workers=2)
    assert (result.method, result.feasible) == (method, True)
    np.testing.assert_allclose(result.x, 50 * rows.mean(axis=0) / np.linalg.norm(rows.mean(axis=0)), atol=0.02)
