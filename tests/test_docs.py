"""The manual: its code runs, its links lead somewhere, and its reference pages are complete."""

import json
import os
import re
import shutil
import signal
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing, suppress

import numpy as np
import pytest
import typer

import ssqp_stream as ssqp
from benchmarks.datasets import DATA
from ssqp_stream.cli import app
from ssqp_stream.features.cells.parsing import BLANKS
from ssqp_stream.io.spec import LabelsSpec
from ssqp_stream.jobs import spec
from ssqp_stream.problem.constraints.builtin import KINDS
from ssqp_stream.solvers.settings import Settings
from tests.support import (
    BIN,
    ROOT,
    command,
    eventually,
    fitted,
    free_port,
    job,
    least_squares,
    needs_data,
    plant,
    request,
    required,
    stop,
    wait_for_rows,
)

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]
TUTORIAL, TEXT_FILTER, SENSORS = DOCS / "tutorial.md", DOCS / "text-filter.md", DOCS / "sensors.md"
TARIFF, FAIRNESS, CURVE = DOCS / "tariff.md", DOCS / "fairness.md", DOCS / "curve.md"
FAULTS, FLIGHTS = DOCS / "faults.md", DOCS / "flights.md"
PORTFOLIO = DOCS / "portfolio.md"
CONNECTOR = ROOT / "examples/connector"
# A block that follows <!-- from PATH --> is an excerpt of that file, so it is compared and not run.
BLOCK = re.compile(r"^(?:<!-- from (\S+) -->\n)?```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def code(page, language):
    return [block for origin, kind, block in BLOCK.findall(page.read_text()) if kind == language and not origin]


def blocks(language):
    """Those that stand alone. A tutorial's depend on each other."""
    return [
        pytest.param(block, id=page.name)
        for page in PAGES
        if page not in (TUTORIAL, TEXT_FILTER, SENSORS, FLIGHTS, PORTFOLIO)
        and (language != "sh" or page not in (TARIFF, FAIRNESS, CURVE, FAULTS))
        for block in code(page, language)
    ]


def run_shell(script, folder, seconds, **variables):
    """The script's output. It has a process group of its own, so that nothing it starts can outlive it."""
    variables = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}", "no_proxy": "127.0.0.1"} | variables
    variables.pop("SSQP_TOKEN", None)
    with (log := folder / "shell.log").open("w") as output:
        shell = subprocess.Popen(
            ["sh", "-ec", script], cwd=folder, env=variables, stdout=output, stderr=output, start_new_session=True
        )
    try:
        with suppress(subprocess.TimeoutExpired):
            shell.wait(seconds)
        assert shell.returncode == 0, log.read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        shell.wait()
    return log.read_text()


@pytest.mark.parametrize("block", blocks("python"))
def test_python_blocks_run(block):
    exec(block, {})


@pytest.mark.parametrize("block", blocks("sh"))
@pytest.mark.slow
def test_shell_blocks_run(block, tmp_path):
    """In a copy that borrows this environment. There the tests are only collected, or this one would never end."""
    for name in ("examples", "tests", "docs", "deploy", "benchmarks"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__", "data"))
    for name in ("Makefile", "pyproject.toml", "README.md", "CONTRIBUTING.md"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / ".venv/bin").mkdir(parents=True)
    for tool in ("python", "pytest"):
        (script := tmp_path / ".venv/bin" / tool).write_text(f'#!/bin/sh\nexec "{BIN / tool}" "$@"\n')
        script.chmod(0o755)
    for extra in ("demo", "test"):
        (tmp_path / f".venv/installed-{extra}").touch()
    run_shell(block, tmp_path, 500, PYTEST_ADDOPTS="--collect-only")


@pytest.mark.slow
def test_the_tutorial_runs_in_order_and_says_what_happens(tmp_path):
    script = "\n".join(code(TUTORIAL, "sh")).replace(":8080", f":{free_port()}")
    output = run_shell(script, tmp_path, 400)
    solved, live = (json.loads((tmp_path / name).read_text()) for name in ("model.json", "live.json"))
    assert (solved["status"], solved["coefficients"]["balcony"]) == ("optimal", 0)
    assert [entry["binding"] for entry in solved["constraints"]] == [1, 1]
    assert float(re.search(r'"predictions": \[(.+?)\]', output)[1]) == pytest.approx(960, abs=5)
    assert '"conflict": ["price cap", "price floor"]' in output
    assert (live["status"], live["rows"]["used"], live["coefficients"]["area"]) == ("stopped", 2500, 10)


@pytest.mark.slow
def test_the_text_filter_keeps_its_guarantee(tmp_path):
    output = run_shell("\n".join(code(TEXT_FILTER, "sh")), tmp_path, 400)
    trusted, phishing = map(float, (tmp_path / "scores.csv").read_text().split()[1:])
    assert (trusted <= 1 / (1 + np.exp(3)) + 1e-9, phishing > 0.95, "message=lottery" in output) == (True, True, True)


@pytest.mark.slow
def test_each_sensor_is_followed_and_keeps_its_signs(tmp_path):
    run_shell("\n".join(code(SENSORS, "sh")), tmp_path, 400)
    models = json.loads((tmp_path / "sensors.json").read_text())["models"]
    assert models["sensor-5"]["coefficients"]["signal"] == pytest.approx(3, abs=0.1)
    assert max(own["coefficients"]["humidity"] for own in models.values()) <= 0
    assert float((tmp_path / "gas.csv").read_text().split()[1]) == pytest.approx(80, abs=2)


@pytest.mark.slow
def test_flights_are_scored_and_beat_the_baselines(tmp_path):
    output = run_shell("\n".join(code(FLIGHTS, "sh")), tmp_path, 400)
    result = json.loads((tmp_path / "flights.json").read_text())
    assert ("The model wins. Its" in output, len((tmp_path / "scores.jsonl").read_text().splitlines())) == (True, 5000)
    assert (result["labels"]["joined"], result["interval"]["coverage"]) == (5000, pytest.approx(0.9, abs=0.01))


@needs_data
def test_the_portfolio_is_that_of_a_linear_program(monkeypatch):
    cp, made = required("cvxpy"), {}
    monkeypatch.chdir(DATA / "tables")
    exec(code(PORTFOLIO, "python")[0], made)
    weights, threshold, days = cp.Variable(20, nonneg=True), cp.Variable(), 100 * made["returns"].to_numpy()
    tail = threshold + cp.sum(cp.pos(-days @ weights - threshold)) / len(days) / 0.05
    best = cp.Problem(cp.Minimize(tail), [cp.sum(weights) == 1, cp.norm1(weights - 0.05) <= 0.6]).solve("CLARABEL")
    assert (made["result"].status, 100 * made["result"].objective) == ("optimal", pytest.approx(best, rel=1e-6))


def predictions(path):
    return [float(own) for own in path.read_text().split()[1:]]


@pytest.mark.slow
def test_the_tariff_quotes_what_it_says(tmp_path):
    run_shell("\n".join(code(TARIFF, "sh")), tmp_path, 400)
    model, (year, half, worst) = (
        json.loads((tmp_path / "tariff.json").read_text()),
        predictions(tmp_path / "prices.csv"),
    )
    assert (year, half, worst > 3 * year) == (pytest.approx(150, rel=0.05), pytest.approx(year / 2), True)
    assert model["coefficients"]["region=city"] == pytest.approx(0.30, abs=0.01)
    assert abs(model["coefficients"]["region=town"]) < 2 * model["standard_errors"]["region=town"]


@pytest.mark.slow
def test_the_fair_classifier_closes_its_gap(tmp_path):
    run_shell("\n".join(code(FAIRNESS, "sh")), tmp_path, 400)
    free, fair = (json.loads((tmp_path / name).read_text()) for name in ("free.json", "fair.json"))
    before, after = (
        np.ptp([own["rate"] for own in model["constraints"][0]["groups"].values()]) for model in (free, fair)
    )
    assert (before, 0.01 < after <= 0.02, fair["rows"]["used"]) == (pytest.approx(0.2, abs=0.03), True, 20_000)
    assert fair["coefficients"]["commute"] > 5 * abs(free["coefficients"]["commute"])


@pytest.mark.slow
def test_the_curve_rises_and_flattens(tmp_path):
    run_shell("\n".join(code(CURVE, "sh")), tmp_path, 400)
    *seen, far = predictions(tmp_path / "yields.csv")
    assert (seen, far >= seen[-1] - 1e-9) == (pytest.approx([3, 6, 8], abs=0.4), True)


@pytest.mark.slow
def test_the_sticking_valve_raises_one_alarm(tmp_path):
    run_shell("\n".join(code(FAULTS, "sh")), tmp_path, 400)
    result = json.loads((tmp_path / "valve.json").read_text())
    (low, high), late = result["intervals"]["w0"], result["filter"]["last_fault"] - 3000
    assert (result["faults"], 0 <= late <= 30, low < 0.588 < high < low + 0.002) == (1, True, True)


@pytest.mark.parametrize("block", blocks("toml"))
def test_job_blocks_load(block):
    assert spec.Job.load(tomllib.loads(block)).source


def test_excerpts_match_their_files():
    excerpts = [(path, block) for page in PAGES for path, _, block in BLOCK.findall(page.read_text()) if path]
    assert excerpts
    assert [block for path, block in excerpts if block not in (ROOT / path).read_text()] == []


def test_each_command_in_the_text_exists_with_its_flags():
    text = " ".join(page.read_text() for page in PAGES)
    commands = typer.main.get_command(app).commands
    mentions = re.findall(r"`ssqp\s([a-z]+)([^`]*)`", text)
    assert {verb for verb, _ in mentions} == commands.keys()
    for verb, rest in mentions:
        assert set(re.findall(r"--[a-z]+", rest)) <= {flag for option in commands[verb].params for flag in option.opts}


def test_the_readmes_live_example_runs():
    overrides = {"run.listen": "127.0.0.1:0", "source.options": {"rows": 2000}}
    assert ssqp.run(ROOT / "examples/drift/job.toml", overrides).feasible


def test_links_lead_somewhere():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert [link for link in links if not link.exists()] == []


def test_the_modules_that_the_guides_name_exist():
    text = (DOCS / "architecture.md").read_text() + (ROOT / "CONTRIBUTING.md").read_text()
    paths = re.findall(r"`(?:ssqp_stream/)?([\w/]+\.py)`", text)
    assert [path for path in paths if not any((base / path).exists() for base in (ROOT / "ssqp_stream", ROOT))] == []
    packages = {path.parent.name for path in (ROOT / "ssqp_stream").rglob("__init__.py")}
    assert [name for name in packages if f"{name}/" not in text] == []


def test_every_key_and_kind_is_in_the_reference():
    tables, text = (
        (LabelsSpec, spec.ModelSpec, spec.RunSpec, spec.SinkSpec, Settings),
        (DOCS / "job-file.md").read_text(),
    )
    assert [
        key for key in (*KINDS, *(key for table in tables for key in table.model_fields)) if f"`{key}`" not in text
    ] == []


def test_the_missing_values_are_those_listed(tmp_path):
    numbers, labels = (
        re.findall("`(.+?)`", re.search(rf"^\| {row} .*An empty cell.*", (DOCS / "data.md").read_text(), re.M)[0])
        for row in ("Numbers", r"\[Labels\]\(#labels\)")
    )
    assert {"", *map(str.lower, numbers)} == set(BLANKS)
    levels = ["-", ".", "None"]
    (path := tmp_path / "data.csv").write_text("c,y\n" + "".join(f"{cell},1\n" for cell in [*levels * 9, *labels]))
    result = ssqp.solve(job(path, model={"categorical": ["c"]}))
    assert (list(result.coefficients), result.rows["rejected"]) == (["c=.", "c=None"], len(labels))


def test_each_failure_point_has_a_test_of_its_name():
    points = re.findall(
        r"^\| (\w[^|]+) \|", (DOCS / "recovery.md").read_text().split("## Changing a job")[0], re.MULTILINE
    )[1:]
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert len(points) > 10
    assert [
        point for point in points if f"def test_{'_'.join(re.findall('[a-z]+', point.lower()))}(" not in tests
    ] == []


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^::: ssqp_stream\.(\w+)$", (DOCS / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(ssqp.__all__)


@pytest.mark.slow
def test_the_site_builds_with_no_warning_and_loads_nothing_from_the_network(tmp_path):
    # Without --quiet, which hides warnings from --strict too.
    run_shell(f'mkdocs build --strict --config-file "{ROOT / "mkdocs.yml"}" --site-dir "$PWD/site"', tmp_path, 300)
    pages = {path.name: path.read_text() for path in (tmp_path / "site").glob("*.html")}
    assert [name for name in ssqp.__all__ if f'id="ssqp_stream.{name}"' not in pages["api.html"]] == []
    assert re.findall(r'<(?:script|link|img)[^>]*(?:src|href)="(?:https?:)?//[^"]*', "".join(pages.values())) == []


@pytest.fixture(scope="module")
def with_connector(tmp_path_factory):
    """An environment in which the example connector is installed, so that it is found by its entry points."""
    target = tmp_path_factory.mktemp("connector")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    install = [sys.executable, "-m", "pip", "install", "--quiet", *offline, "--target", target, CONNECTOR]
    subprocess.run(install, check=True, timeout=120)
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [str(target), os.environ.get("PYTHONPATH")]))}


def add_readings(folder, rows):
    with closing(sqlite3.connect(folder / "plant.db", timeout=60)) as database, database:
        database.execute("CREATE TABLE IF NOT EXISTS readings (a, b, c, y)")
        database.executemany("INSERT INTO readings VALUES (?, ?, ?, ?)", rows)


@pytest.mark.slow
def test_the_example_connector_runs_resumes_and_solves(with_connector, tmp_path):
    def fit(verb, *arguments):
        done = command(verb, path, "--json", "--set", "run.engine=local", *arguments, env=with_connector)
        assert done.returncode == 0, done.stderr
        return ssqp.Result(json.loads(done.stdout))

    path, frame = shutil.copy(CONNECTOR / "job.toml", tmp_path), plant(4000)
    add_readings(tmp_path, [*frame[:2500].to_numpy().tolist(), [b"\0", 1, 1, 1], [None, 1, 1, 1]])
    first = fit("run", "--set", "run.workers=2")
    assert first.rejections["reasons"] == {"a cell holds binary data": 1, "'a' is missing": 1}

    add_readings(tmp_path, frame[2500:].to_numpy().tolist())
    with closing(sqlite3.connect(tmp_path / "models.db")) as database:
        with database:
            database.execute("INSERT INTO iterates (record) VALUES ('written after the checkpoint')")
        resumed = fit("run", "--set", "run.workers=3")
        log = [json.loads(text) for (text,) in database.execute("SELECT record FROM iterates ORDER BY number")]
    assert first in log
    assert log[-1] == resumed

    exact = [1.5, *least_squares(frame.assign(y=frame.y - 1.5 * frame.a).drop(columns="a"))]
    for result in (resumed, fit("solve")):
        assert result.rows == {"used": 4000, "rejected": 2}
        np.testing.assert_allclose(fitted(result), exact, atol=1e-6)


@pytest.mark.slow
def test_the_example_connector_follows_a_table_and_reports_a_lock(with_connector, service, tmp_path):
    add_readings(tmp_path, plant(100).to_numpy().tolist())
    process, port = service(job("sqlite://plant.db/readings", source={"follow": True}), env=with_connector)
    wait_for_rows(port, 100)
    with closing(sqlite3.connect(tmp_path / "plant.db", timeout=60)) as database:
        database.execute("BEGIN EXCLUSIVE")
        eventually(lambda: "locked" in request(port, "/health")[1].get("reason", ""))
    add_readings(tmp_path, plant(50, seed=1).to_numpy().tolist())
    wait_for_rows(port, 150)
    eventually(lambda: request(port, "/health")[0] == 200)
    assert stop(process).rows["used"] == 150
