import io
import json
import os

import numpy as np
import pandas as pd
import pytest

from tests.support import ROOT, as_arrow, command, job, least_squares, plant, write_job

BOUND = {"kind": "bounds", "name": "[red]cap", "upper": {"a": 1.5}}


def test_run_saves_a_model_that_predicts(data, tmp_path):
    path = write_job(tmp_path / "job.toml", job("data.csv", BOUND))
    done = command(
        "run", path, "--output", tmp_path / "m.json", "--plot", tmp_path / "p.png", "--set", "constraint.1.upper.a=1"
    )
    assert done.returncode == 0, done.stderr
    assert "[red]cap" in done.stdout
    assert "binds" in done.stdout
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    model = json.loads((tmp_path / "m.json").read_text())
    assert model["coefficients"]["a"] == 1

    frame = plant(5)[list("cba")]
    frame.loc[2, "a"] = np.nan
    done = command("predict", tmp_path / "m.json", "-", stdin=frame.to_csv(index=False))
    expected = frame[list("abc")].to_numpy() @ list(model["coefficients"].values()) + model["intercept"]
    np.testing.assert_allclose(pd.read_csv(io.StringIO(done.stdout))["prediction"], expected)


@pytest.mark.parametrize(
    "encode",
    [lambda f: f.to_csv(index=False), lambda f: f.to_json(orient="records", lines=True, double_precision=15), as_arrow],
)
@pytest.mark.slow
def test_standard_input_to_standard_output(tmp_path, encode):
    frame = plant(50_000)
    path = write_job(tmp_path / "job.toml", job("-", sink=[{"uri": "-"}]))
    done = command("run", path, stdin=encode(frame))
    last = [json.loads(line) for line in done.stdout.splitlines()][-1]
    assert (last["status"], last["rows"]["used"]) == ("finished", 50_000)
    np.testing.assert_allclose([*last["coefficients"].values(), last["intercept"]], least_squares(frame), atol=1e-10)


def test_bad_input_exits_2_without_a_traceback(data, tmp_path):
    (tmp_path / "broken.toml").write_text("[source\n")
    for path in (write_job(tmp_path / "job.toml", job("data.csv", target="z")), tmp_path / "broken.toml", "none.toml"):
        done = command("run", path, "--json")
        assert (done.returncode, done.stdout) == (2, "")
        assert done.stderr.startswith("error: ")
        assert "Traceback" not in done.stderr


def test_a_conflict_exits_3_and_names_the_rows(data, tmp_path):
    (tmp_path / "critical.csv").write_text("a,b,c,y\n0,0,0,1\n1,0,0,5\n0,0,0,3\n")
    path = write_job(
        tmp_path / "job.toml", job("data.csv", {"kind": "residual", "rows": "critical.csv", "bound": 0.25})
    )
    done = command("run", path, "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["status"], result["conflict"]) == (3, "infeasible", ["residual-1"])
    assert result["max_violation"] == pytest.approx(0.75)
    assert "is 1; its rows 1 and 3 decide it" in done.stderr


def test_a_model_of_format_1_still_predicts():
    done = command("predict", ROOT / "tests/fixtures/model-1.json", "-", stdin="a,b,c\n1,1,2\n0,0,0\n")
    model = json.loads((ROOT / "tests/fixtures/model-1.json").read_text())
    w, b = model["coefficients"], model["intercept"]
    assert [float(line) for line in done.stdout.split()[1:]] == pytest.approx([w["a"] + w["b"] + 2 * w["c"] + b, b])


def test_solve_exits_4_with_its_best_point_when_passes_run_out(data, tmp_path):
    path = write_job(tmp_path / "job.toml", job("data.csv", BOUND, model={"loss": "huber"}))
    done = command("solve", path, "--json", "--set", "solver.max_passes=2")
    assert (done.returncode, json.loads(done.stdout)["status"]) == (4, "limit")
    done = command("solve", path, "--json", "--plot", tmp_path / "p.svg")
    assert (done.returncode, json.loads(done.stdout)["kkt_residual"] <= 1e-6) == (0, True)
    assert "passes" in (tmp_path / "p.svg").read_text()


@pytest.mark.slow
def test_only_the_first_run_says_that_it_is_compiling(data, tmp_path):
    path, fresh = write_job(tmp_path / "job.toml", job("data.csv")), {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    runs = [command("run", path, "--json", env=os.environ | fresh) for _ in range(2)]
    assert [(done.returncode, done.stderr.count("Compiling")) for done in runs] == [(0, 1), (0, 0)]


@pytest.mark.parametrize("verb", ["", "init", "check", "solve", "run", "predict", "watch", "feed"])
def test_each_command_has_its_help(verb):
    done = command(*verb.split(), "--help")
    assert (done.returncode, "Usage" in done.stdout) == (0, True), done.stderr
