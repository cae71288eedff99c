"""The embedded cluster, seen from outside."""

import ipaddress
import json
import os
import re
import shutil
import signal
import subprocess
import sys

import psutil
import pytest

from tests.support import eventually, job, plant, running, write_job


def is_loopback(text):
    address = ipaddress.ip_address(text)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


@pytest.mark.skipif(not (shutil.which("strace") or os.environ.get("CI")), reason="strace is not installed")
@pytest.mark.slow
def test_every_socket_is_on_loopback(tmp_path):
    """Traced, so that an attempt counts even if it fails. Where it may, it runs with no route out."""
    path = write_job(tmp_path / "job.toml", job("-", run={"workers": 2}))
    trace = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-e",
        "trace=connect,bind,sendto,sendmsg,sendmmsg",
        "-o",
        tmp_path / "trace",
    ]
    isolate = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"], capture_output=True).returncode:
        isolate = []
    done = subprocess.run(
        [*isolate, *trace, sys.executable, "-m", "ssqp_stream", "run", path, "--json"],
        input=plant(30_000).to_csv(index=False), capture_output=True, text=True, timeout=180,
    )  # fmt: skip
    assert json.loads(done.stdout)["rows"]["used"] == 30_000
    text = (tmp_path / "trace").read_text()
    addresses = re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', text)
    assert len(addresses) > 10
    assert [address for address in addresses if not is_loopback(address)] == []
    assert "htons(53)" not in text


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_no_process_outlives_the_driver(tmp_path, spawn, number):
    log = tmp_path / "log.jsonl"
    path = write_job(tmp_path / "job.toml", job("sim://plant?rate=2000", run={"workers": 2}, sink=[{"uri": log.name}]))
    driver = spawn("run", path, "--json")
    eventually(lambda: log.exists() and log.stat().st_size)
    family = psutil.Process(driver.pid).children(recursive=True)
    assert sum("SfoWorker" in " ".join(process.cmdline()) for process in family) == 2
    assert all(is_loopback(c.laddr.ip) for process in family for c in process.net_connections())
    if number == signal.SIGINT:
        # A terminal sends Ctrl-C to the whole process group.
        os.killpg(driver.pid, number)
        output, errors = driver.communicate(timeout=60)
        assert (driver.returncode, json.loads(output)["status"]) == (0, "stopped"), errors
        assert running(family) == []
    else:
        driver.kill()
        assert eventually(lambda: not running(family), 30)
