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
        {"solver": {"precondition": False, "L": 2.0, "mu": 1.0, "gamma": 100.0, "seed": 3}},
    ],
)
def test_ray_and_local_engines_agree(tmp_path, tables):
    plant(40_000).to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "beside_the_job.py").write_text("def g(x):\n    return x[0] ** 2 - 2\ndef make():\n    return g\n")
    path = write_job(tmp_path / "job.toml", job("data.csv", *CONSTRAINTS, run={"workers": 2}, **tables))
    on_ray, local = ssqp.run(path), ssqp.run(path, {"run.engine": "local"})
    np.testing.assert_allclose(fitted(on_ray), fitted(local), rtol=0, atol=1e-9)
    assert (on_ray.rows, on_ray.version, on_ray.qp_solves) == (local.rows, local.version, local.qp_solves)


def test_a_workers_error_reaches_the_user_as_itself(tmp_path):
    plant(5000).to_csv(tmp_path / "part-1.csv", index=False)
    plant(5000).drop(columns="b").to_csv(tmp_path / "part-2.csv", index=False)
    with pytest.raises(ssqp.InputError, match=r"^\S*part-2.csv has no column 'b'"):
        ssqp.run(job(tmp_path, run={"workers": 2}))
