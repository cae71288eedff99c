"""The live page in Chromium: what an update costs, and the README's picture, which running this module draws."""

import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.harness import DOCS, markdown
from ssqp_stream.problem.losses import Squared
from ssqp_stream.result import Result
from ssqp_stream.runtime.counters import Reading
from ssqp_stream.runtime.status import JobStatus
from ssqp_stream.server import serving
from ssqp_stream.solvers.keys.entries import Entries
from ssqp_stream.solvers.keys.models import KeyedModels, KeyIndex
from tests.support import free_port, wait_for_rows

FULL_HISTORY = 600
UPDATES = """async () => {
    const { show } = await import("./page.js");
    clearInterval(window.timer);
    const times = [];
    for (let k = 0; k < 35; k++) {
        // The page's own timer is off, and an iterate comes in between.
        await new Promise((resume) => setTimeout(resume, 250));
        await new Promise(requestAnimationFrame);
        const start = performance.now();
        show();
        // A message is delivered after this frame's layout and paint.
        const channel = new MessageChannel();
        channel.port2.postMessage(0);
        await new Promise((resume) => (channel.port1.onmessage = resume));
        times.push(performance.now() - start);
    }
    return times;
}"""


@contextmanager
def opened(width=1280, height=800):
    quiet = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        yield browser.new_page(viewport={"width": width, "height": height})
        browser.close()


class Updates:
    """Iterates of a job with 200 coefficients and 50 constraints, in which every number moves.

    No machine here could hold the filters of so many keys, so the real server is given made-up models.
    """

    def __init__(self, keys):
        self.rng = np.random.default_rng(0)
        self.names = [f"reading_{k}" for k in range(200)]
        self.x = self.rng.normal(size=200)
        self.version = 0
        self.models = None
        if keys:
            ones, index = np.ones(keys), KeyIndex([f"store {k}" for k in range(keys)])
            columns = [np.zeros((keys, 1))] * 3
            x = self.rng.normal(size=(keys, 201))
            entries = Entries(x, 9 * ones, ones, ones, *columns, ones < 0, ones, np.full((keys, 3), np.nan))
            self.models = KeyedModels(index, self.names, Squared(), entries)

    def next(self):
        self.version += 1
        self.x += 0.01 * self.rng.normal(size=200)
        limits = [
            {"name": f"limit {k}", "violation": 0.0, "multiplier": size, "slack": size, "binding": k % 2 * self.version}
            for k, size in enumerate(np.abs(self.x[:50]).tolist())
        ]
        iterate = Result(status="running", method="kalman", version=self.version, seconds=0.21 * self.version)
        iterate.update(coefficients=dict(zip(self.names, self.x.tolist(), strict=True)), intercept=1.0, qp_solves=1)
        iterate.update(constraints=limits, feasible=True, rows={"used": 1000 * self.version, "rejected": 0})
        if self.models:
            iterate.update(keys=len(self.models), models=self.models, shown=self.models.at(np.arange(20)))
        return iterate


def update_times(keys, width):
    updates, port, done = Updates(keys), free_port(), threading.Event()
    status = JobStatus(task=SimpleNamespace(model=None, spelt_key=str))

    def publish():
        while not done.wait(0.2):
            status.counters.record(Reading(1000 * updates.version, 0))
            status.show(updates.next())

    with serving(f"127.0.0.1:{port}", status), opened(width) as page:
        with patch("ssqp_stream.server.events._HISTORY_EVERY", 0.0):
            for _ in range(FULL_HISTORY):
                status.show(updates.next())
                time.sleep(0.003)
        threading.Thread(target=publish, daemon=True).start()
        page.add_init_script(
            "const every = setInterval; window.setInterval = (...all) => (window.timer = every(...all))"
        )
        page.goto(f"http://127.0.0.1:{port}")
        page.wait_for_selector("#values tr")
        times = page.evaluate(UPDATES)
        done.set()
    return times[5:]


def update(folder):
    lines = []
    for keys, width in ((100_000, 1280), (100_000, 390), (0, 1280)):
        times = update_times(keys, width)
        lines.append([keys, width, np.median(times), np.quantile(times, 0.95)])
    return markdown(["Keys", "Width in pixels", "Median, ms", "95th percentile, ms"], lines)


def picture():
    """Of the drift example, after half a minute."""
    port, job = free_port(), DOCS.parent / "examples/drift/job.toml"
    command = [sys.executable, "-m", "ssqp_stream", "run", job, "--set", f"run.listen=127.0.0.1:{port}"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process, opened(height=820) as page:
        try:
            wait_for_rows(port, 1000)
            page.goto(f"http://127.0.0.1:{port}")
            time.sleep(32)
            page.screenshot(path=DOCS / "live-page.png", full_page=True)
        finally:
            process.send_signal(signal.SIGTERM)


if __name__ == "__main__":
    picture()
