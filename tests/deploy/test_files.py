"""Each file in deploy/, before its own validator."""

import re
import shutil
import subprocess

import kubernetes_validate
import pytest
import yaml

from ssqp_stream.jobs.spec import Job
from ssqp_stream.runtime.counters import Reading
from ssqp_stream.runtime.status import JobStatus
from ssqp_stream.server.metrics import exposition
from tests.conftest import unavailable
from tests.support import BIN, ROOT

DEPLOY = ROOT / "deploy"


def check(tool, *arguments, **options):
    if not (found := shutil.which(tool) or shutil.which(tool, path=BIN)):
        unavailable(f"{tool} is not installed")
    done = subprocess.run([found, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("path", sorted(DEPLOY.rglob("*.toml")), ids=lambda path: path.name)
def test_jobs_load(path):
    assert Job.load(path).constraints


def test_the_jobs_that_are_named_exist():
    text = "".join(path.read_text() for path in DEPLOY.rglob("*") if path.suffix in (".yaml", "") and path.is_file())
    assert set(re.findall(r"/jobs/(\w+\.toml)", text)) == {path.name for path in (DEPLOY / "jobs").iterdir()}


def test_dockerfile():
    # The rule that is left out asks for pinned versions, and the package is this folder.
    assert check("hadolint", "--ignore", "DL3013", DEPLOY / "Dockerfile") == ""


def test_compose_file(monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "a")
    monkeypatch.setenv("SSQP_TOKEN", "b")
    services = yaml.safe_load(check("docker-compose", "--file", DEPLOY / "compose.yaml", "config"))["services"]
    assert {"kafka", "ray-head", "ray-worker", "service", "prometheus"} <= services.keys()
    assert all("127.0.0.1" in str(port) for service in services.values() for port in service.get("ports", ()))


def templates(node):
    if isinstance(node, dict):
        yield from [node["template"]] if "template" in node else templates(list(node.values()))
    elif isinstance(node, list):
        for item in node:
            yield from templates(item)


@pytest.mark.parametrize("name", ["stream.yaml", "solve.yaml"])
def test_kubernetes_objects(name):
    """No package has KubeRay's own schema, so of its objects only the pods are checked."""
    documents = list(yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text()))
    pods = [{"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "p"}} | pod for pod in templates(documents)]
    for item in [*pods, *(document for document in documents if document["apiVersion"] != "ray.io/v1")]:
        kubernetes_validate.validate(item, kubernetes_validate.utils.latest_version(), strict=True)
    assert len(pods) >= 2
    for pod in pods:
        (container,) = pod["spec"]["containers"]
        assert {"resources", "readinessProbe", "livenessProbe"} <= container.keys()
        mounts = {mount["name"] for mount in container.get("volumeMounts", ())}
        assert mounts == {volume["name"] for volume in pod["spec"].get("volumes", ())}


def test_systemd_unit(tmp_path):
    unit = (DEPLOY / "ssqp@.service").read_text().replace("/opt/ssqp/bin", str(BIN))
    (tmp_path / "ssqp@plant.service").write_text(unit)
    assert "ssqp@" not in check("systemd-analyze", "verify", tmp_path / "ssqp@plant.service")


def test_alerts_fire_when_they_should(tmp_path):
    check("promtool", "check", "config", "--syntax-only", DEPLOY / "prometheus.yml")
    rules = yaml.safe_load((DEPLOY / "alerts.yml").read_text())["groups"][0]["rules"]
    well = {"up": "1x30", "ssqp_feasible": "1x30", "ssqp_healthy": "1x30", "ssqp_checkpoint_age_seconds": "4x30"}
    well |= {"ssqp_lag_records": "900x30", "ssqp_rows_total": "0+6000x30", "ssqp_rejected_rows_total": "0+5x30"}
    well |= {"ssqp_suspect": "0x30", "ssqp_faults_total": "3x30", "ssqp_last_good_row_age_seconds": "1x30"}
    faults = {
        "SsqpDown": {"up": "0x30"},
        "SsqpInfeasible": {"ssqp_feasible": "0x30"},
        "SsqpSuspect": {"ssqp_suspect": "1x30"},
        "SsqpCheckpointOld": {"ssqp_checkpoint_age_seconds": "0+60x30"},
        "SsqpLagging": {"ssqp_rows_total": "7x30", "ssqp_rejected_rows_total": "0x30"},
        "SsqpDegraded": {"ssqp_healthy": "0x30"},
        "SsqpNoGoodRows": {"ssqp_last_good_row_age_seconds": "0+60x30"},
        "SsqpRejectingRows": {"ssqp_rejected_rows_total": "0+3000x30"},
        "SsqpFilterFault": {"ssqp_faults_total": "0x20 1x10", "ssqp_last_fault_timestamp_seconds": "_x21 1260x10"},
    }

    def case(alert, series):
        firing = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else []
        query = 'count by (alertname) (ALERTS{alertstate="firing"})'
        return {
            "interval": "1m",
            "input_series": [{"series": f'{name}{{job="ssqp"}}', "values": values} for name, values in series.items()],
            "promql_expr_test": [{"expr": query, "eval_time": "25m", "exp_samples": firing}],
        }

    cases = [case(None, well), *(case(rule["alert"], well | faults[rule["alert"]]) for rule in rules)]
    (tmp_path / "cases.yml").write_text(yaml.dump({"rule_files": [str(DEPLOY / "alerts.yml")], "tests": cases}))
    check("promtool", "test", "rules", tmp_path / "cases.yml")
    status = JobStatus(iterate={"feasible": True, "suspect": False, "faults": 0}, checkpointed=1.0)
    status.counters.record(Reading(1, 0, lag=0))
    served = exposition(status, 0).decode()
    assert [name for name in well if f"\n{name} " not in served] == ["up"]
