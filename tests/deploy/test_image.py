"""The Dockerfile's and the Compose file's own commands, with no container engine.

They run in a throwaway overlay of this machine's files, where a new virtual environment stands in for the base
image. Only the install can reach a network.
"""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from string import Template

import pytest
import yaml

from tests.broker import Broker
from tests.conftest import unavailable
from tests.network import Host, obstacle, output
from tests.support import ROOT, eventually

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not os.environ.get("CI"), reason="it installs every dependency anew; set CI=true to run it"),
    pytest.mark.timeout(600),
]
FETCH = """
import sys, urllib.request
headers = {"Authorization": "Bearer s3cret"} if ":8080" in sys.argv[1] else {}
request = urllib.request.Request(sys.argv[1], headers=headers)
print(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=10).read().decode())
"""


class Image:
    def __init__(self, folder):
        self.folder, self.user, self.workdir, self.command = folder, "0", "/", None
        self.variables = {"PATH": "/base/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
        for name in ("upper", "work", "root"):
            (folder / name).mkdir()
        self.root = folder / "root"
        self.mount = (
            f"mount -t overlay none -o lowerdir=/,upperdir={folder}/upper,workdir={folder}/work {self.root}"
            f" && for d in dev proc sys; do mount --rbind /$d {self.root}/$d; done"
        )

    def within(self, command, variables=None):
        home = {"HOME": "/root" if self.user == "0" else "/home/ssqp"}
        settings = [f"{name}={value}" for name, value in (home | self.variables | (variables or {})).items()]
        enter = ["chroot", f"--userspec={self.user}:{self.user}", self.root]
        return [*enter, "env", "-i", f"--chdir={self.workdir}", *settings, *command]

    def _build_step(self, *command):
        mounted = ["unshare", "--mount", "sh", "-c", f'{self.mount} && exec "$@"', "sh", *command]
        done = subprocess.run(mounted, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    def build(self):
        # How this machine reaches its package registry.
        registry = {
            name: value for name, value in os.environ.items() if re.match(r"PIP_|SSL_|\w+_PROXY$", name.upper())
        }
        python, arguments = Path(sys.executable).resolve(), {}
        lines = (ROOT / "deploy/Dockerfile").read_text().replace("\\\n", " ").splitlines()
        for word, rest in (line.split(" ", 1) for line in lines if line and not line.startswith("#")):
            if word == "FROM":
                base = f"chmod o+x {shlex.join(map(str, python.parents))} && {python} -m venv /base"
                self._build_step(*self.within(["sh", "-c", base]))
            elif word == "ARG":
                arguments |= dict([rest.split("=")])
            elif word == "ENV":
                pairs = shlex.split(Template(rest).substitute(arguments))
                self.variables |= dict(pair.split("=") for pair in pairs)
            elif word == "COPY":
                source, target = rest.split()
                kept = re.findall("^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
                paths = [ROOT / name for name in kept] if source == "." else list((ROOT / source).iterdir())
                self._build_step("mkdir", f"{self.root}{target}")
                self._build_step("cp", "-r", *paths, f"{self.root}{target}")
            elif word == "RUN":
                self._build_step(*self.within(["sh", "-c", rest], registry))
            elif word == "CMD":
                self.command = json.loads(rest)
            elif word != "EXPOSE":
                setattr(self, {"USER": "user", "WORKDIR": "workdir"}[word], rest)


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    if obstacle():
        unavailable(obstacle())
    image = Image(tmp_path_factory.mktemp("image"))
    image.build()
    return image


@pytest.fixture
def host(image):
    """One machine with loopback alone, which every service's name leads to."""
    host = Host("box", f"{image.mount} && echo 127.0.0.1 box kafka ray-head >> {image.root}/etc/hosts")
    yield host
    host.kill()


def fetch(host, url):
    return host.start(sys.executable, "-c", FETCH, url).communicate()[0]


def rows(host):
    return json.loads(fetch(host, "http://127.0.0.1:8080/model") or '{"rows": {"used": 0}}')["rows"]["used"]


def kernels(image):
    return sorted((path.name, path.stat().st_mtime) for path in (image.folder / "upper").rglob("*.nbc"))


def test_the_default_command_serves_without_root_or_compiling(image, host):
    before = kernels(image)
    process = host.start(*image.within(image.command, {"SSQP_TOKEN": "s3cret"}))
    eventually(lambda: rows(host) > 1000 or process.poll() is not None)
    assert process.poll() is None, process.communicate()
    (driver,) = host.processes("/base/bin/python")
    assert driver.uids().effective == 10001
    driver.terminate()
    assert "stopped" in output(process).lower()
    assert len(before) > 10
    assert kernels(image) == before


def test_every_connector_loads_and_a_job_runs_on_a_read_only_root(image):
    writable = f"for d in tmp state; do mount -t tmpfs none {image.root}/$d; done"
    host = Host("box", f"{image.mount} && mount -o remount,bind,ro {image.root} && {writable}")
    try:
        imports = "import confluent_kafka.schema_registry.protobuf, deltalake, fastavro, lz4, soundfile"
        host.run(*image.within(["python", "-c", imports]))
        process = host.start(*image.within(image.command, {"SSQP_TOKEN": "s3cret"}))
        eventually(lambda: rows(host) > 1000 or process.poll() is not None)
        assert process.poll() is None, process.communicate()
        host.processes("/base/bin/python")[0].terminate()
        assert "Compiling" not in output(process)
    finally:
        host.kill()


def test_the_compose_files_commands_fit_a_topic_on_ray(image, host, tmp_path):
    """noida-db stands in for the Kafka image."""
    services = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]
    secrets = {"SSQP_TOKEN": "s3cret", "RAY_AUTH_TOKEN": "other"}

    def start(command):
        return host.start(*image.within(shlex.split(command) if isinstance(command, str) else command, secrets))

    broker = ["start", "--only", "kafka", "--host", "127.0.0.1", "--kafka-port", 9092, "--data-dir", tmp_path]
    host.start(Broker.binary(), *broker, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    start(services["ray-head"]["command"])
    create = "from tests.broker import Broker; Broker('.', '127.0.0.1:9092').topic(2, 'readings')"
    host.run("env", f"--chdir={ROOT}", sys.executable, "-c", create)
    eventually(lambda: start(services["ray-head"]["healthcheck"]["test"]).wait() == 0)
    # The probe of the Kubernetes manifests.
    eventually(lambda: "success" in fetch(host, "http://127.0.0.1:52365/api/healthz"))
    started = [start(services[name]["command"]) for name in ("plant", "ray-worker")]
    # Nodes that start at once on one machine would take the same socket's name.
    eventually(lambda: len(list((image.folder / "upper/tmp/ray").glob("session_2*/sockets/raylet*"))) == 2)
    started.append(start(services["service"]["command"]))
    eventually(lambda: rows(host) > 1000 or any(process.poll() is not None for process in started), 120)
    assert [process.communicate() for process in started if process.poll() is not None] == []
    assert len(host.processes("ray::SfoWorker")) == 2
    assert "ssqp_feasible 1.0" in fetch(host, "http://127.0.0.1:8080/metrics")
