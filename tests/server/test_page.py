"""The live page in a browser, as an operator would use it, on a phone and at a desk."""

import resource
import signal
import time
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import ssqp_stream as ssqp
from ssqp_stream.runtime.counters import Reading
from ssqp_stream.runtime.status import JobStatus
from ssqp_stream.server import serving
from tests.support import eventually, free_port, job, plant, stop, wait_for_rows

MARKUP = "<img src=x onerror=window.hacked=1>"
LONG = "the_temperature_of_the_second_stage_s_cooling_water_at_the_outlet_" * 2
CUT = """() => [...document.querySelectorAll("td, th, dd, h2, li")]
    .filter((cell) => cell.clientWidth && cell.scrollWidth > cell.clientWidth + 1).map((cell) => cell.textContent)"""
# Keeps what each canvas last wrote.
WRITING = """
const { fillText, reset } = CanvasRenderingContext2D.prototype;
CanvasRenderingContext2D.prototype.reset = function () { this.canvas.texts = []; reset.call(this); };
CanvasRenderingContext2D.prototype.fillText = function (text, ...at) {
    this.canvas.texts.push(text);
    fillText.call(this, text, ...at);
};
"""
expect.set_options(timeout=30_000)


@pytest.fixture
def visit(page):
    errors = []
    page.on("pageerror", errors.append)
    page.add_init_script(WRITING)
    yield lambda port, rest="": page.goto(f"http://127.0.0.1:{port}/{rest}")
    assert (errors, page.evaluate("window.hacked")) == ([], None)


def widths(page):
    """At each, nothing is cut short and the page does not scroll sideways."""
    for width in (390, 1280):
        page.set_viewport_size({"width": width, "height": 800})
        yield width
        assert (page.evaluate(CUT), page.evaluate("document.documentElement.scrollWidth")) == ([], width)


def written(page, canvas):
    return page.evaluate(f"document.querySelector('{canvas}').texts ?? []")


def figure(page, name):
    return page.locator(f"#figures div:has(dt:text-is('{name}')) dd")


def cards(page):
    return {
        name.removesuffix("-card")
        for name in page.eval_on_selector_all("section[id]:visible", "all => all.map(a => a.id)")
    }


@pytest.fixture
def staged():
    """Serves a status that the test sets by hand. Each call replaces the job on the same port."""
    port = free_port()
    with ExitStack() as stack:

        def serve(**fields):
            stack.close()
            stack.enter_context(serving(f"127.0.0.1:{port}", status := JobStatus()))
            status.counters.record(Reading(2505, 0))
            status.show(iterate(1, **fields))
            return status, port

        yield serve


def iterate(version, **fields):
    limits = [
        {"name": name, "violation": 0.0, "multiplier": multiplier, "slack": slack, "binding": int(multiplier > 0)}
        for name, multiplier, slack in ((MARKUP, 0.25, 0.0), ("floor", 0.0, 0.0), (LONG, 0.0, 2.0))
    ]
    return ssqp.Result(
        {"status": "running", "method": "newton", "version": version, "seconds": 0.3 * version, "qp_solves": 1}
        | {"coefficients": {"a": 1000 + 1e-3 * version, "b": 1000.002, LONG: 1000.001}, "intercept": 1.0}
        | {"feasible": True, "constraints": limits, "rows": {"used": 2505, "rejected": 0}, "recent_loss": 0.5}
        | fields
    )


def test_each_part_in_trouble_is_named_with_its_reason(page, visit, staged):
    status, port = staged(advice="Set memory.")
    visit(port)
    for _ in widths(page):
        expect(page.locator("#status")).to_contain_text("●")
        expect(page.locator("#notices")).to_have_text("Advice: Set memory.")
        status.troubles = {part: f"The {part} fails at {MARKUP}." for part in ("source", "sink", "state")}
        status.heard = time.monotonic() - 99
        status.counters.record(Reading(status.counters.reading.used, 1000, reasons={"'a' is missing": 1000}))
        status.show(iterate(status.iterate["version"] + 1, suspect=True, warning="It fails its check.", refused_rows=5))
        expect(page.locator("#status")).to_have_text("▲ in trouble: solver, source, sink, state, keys, rows, model")
        for part, reason in status.problems().items():
            expect(page.locator("#notices")).to_contain_text(f"Trouble with the {part}: {reason[:25]}")
        status.troubles, status.heard = {}, None
        status.counters.record(Reading(status.counters.reading.used + 1, 0))
        status.show(iterate(status.iterate["version"] + 1, advice="Set memory."))


def test_an_update_keeps_the_scroll_the_selection_and_the_focus(page, visit, staged):
    status, port = staged()
    visit(port)
    for _ in widths(page):
        page.locator("#constraints td").nth(4).dblclick(position={"x": 15, "y": 10})
        page.evaluate("scrollTo(0, document.body.scrollHeight)")
        before = page.evaluate("[scrollY, String(getSelection()), document.activeElement.ariaLabel]")
        status.show(iterate(version := status.iterate["version"] + 1, qp_solves=version))
        expect(figure(page, "QPs")).to_have_text(str(version))
        assert page.evaluate("[scrollY, String(getSelection()), document.activeElement.ariaLabel]") == before
        assert (before[0] > 0, before[1:]) == (True, ["floor", "Constraints"])


def test_numbers_are_exact_and_a_model_is_a_step(page, visit, staged):
    status, port = staged()
    status.show(iterate(3))
    visit(port)
    for _ in widths(page):
        expect(figure(page, "Rows")).to_have_text("2,505")
        expect(page.locator("#constraints td:nth-child(2)")).to_have_text(["binds", "on its limit", "free"])
        texts = eventually(lambda: written(page, "#coefficients"))
        assert (len(set(texts)), {"a", "b", "1,000.002"} <= set(texts)) == (len(texts), True)
        assert "0.2" in written(page, "#multipliers")
        assert cards(page) == {"main", "values", "loss", "rate", "multipliers", "constraints"}
    corners = page.evaluate("async () => (await import('./charts.js')).corners([0, 1, 50], [7, 8, 9], 60)")
    assert corners == [[0, 7, 1, 7, 1, 8, 50, 8, 50, 9, 60, 9]]


def test_a_reload_keeps_the_search_and_the_colours_and_a_new_job_keeps_nothing(page, visit, staged):
    def swatches():
        return page.eval_on_selector_all("#values td:first-child", "all => all.map(a => a.dataset.swatch)")

    _, port = staged()
    visit(port)
    expect(page.locator("#values tr")).to_have_count(4)
    colours = swatches()
    page.keyboard.press("Tab")
    page.keyboard.type("cooling")
    page.reload()
    expect(page.locator("#values td:first-child")).to_have_text([LONG])
    assert swatches() == colours[2:3]
    page.fill("#search", "nothing")
    expect(page.locator("#values-note")).to_have_text("No coefficient matches.")
    assert written(page, "#coefficients") == ["No coefficient in the chart matches the search"]
    page.fill("#search", "")
    staged(coefficients={"w0": 1.0}, intercept=0.0, filter={"bound": 1, "error": 1, "update_rate": 0}, constraints=[])
    expect(page.locator("#main-title")).to_have_text("Impulse response")
    curve = {"values": [0, 1], "effects": [0, 2]}
    staged(coefficients={f"{LONG}[1]": 2.0}, curves={LONG: curve}, constraints=[])
    for _ in widths(page):
        expect(page.locator("#curves h2")).to_have_text(f"Effect of {LONG}")
        expect(page.locator("#values td:first-child")).to_have_text(["(intercept)"])
        assert cards(page) == {"values", "loss", "rate"}


def test_a_wrong_token_is_said_to_be_and_one_with_a_plus_works(page, visit, staged, monkeypatch):
    monkeypatch.setenv("SSQP_TOKEN", "a+b/c=")
    visit(port := staged()[1])
    expect(page.locator("#status")).to_have_text("✕ needs its token")
    page.fill("#token", "wrong ☃")
    page.keyboard.press("Enter")
    expect(page.locator("#notices")).to_contain_text("The job refused that token.")
    visit(port, "#token=a+b/c=")
    expect(figure(page, "Rows")).to_have_text("2,505")


def test_a_kafka_job_that_is_idle_unhealthy_frozen_and_stopped(page, visit, service, broker):
    broker.send(topic := broker.topic(2), plant(2505).to_dict("records"), (0, 1))
    run = {"state": "state", "checkpoint_every": 0.1, "workers": 2, "engine": "local"}
    driver, port = service(job(broker.uri(topic), source={"follow": True}, run=run))
    wait_for_rows(port, 2505)
    visit(port)
    status = page.locator("#status")
    expect(status).to_contain_text("○ idle for")
    for _ in widths(page):
        expect(figure(page, "Rows a second")).to_have_text("0")
        expect(page.locator("#workers td")).to_have_text(["1", "0", "0", "2", "0", "0"])
    broker.send(topic, ["{oops"] * 1000, (1,))
    expect(page.locator("#workers tr:nth-child(2) td:nth-child(2)")).not_to_have_text("0")
    expect(page.locator("#notices")).to_contain_text("The last 1,000 rows were all rejected")
    expect(page.locator("#rejections")).to_contain_text("not a JSON object1,000")
    resource.prlimit(driver.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    broker.send(topic, plant(10).to_dict("records"))
    expect(status).to_have_text("▲ in trouble: state")
    resource.prlimit(driver.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
    driver.send_signal(signal.SIGSTOP)
    expect(status).to_contain_text("✕ no answer for")
    expect(figure(page, "Rows a second")).to_have_text("–")
    driver.send_signal(signal.SIGCONT)
    expect(status).not_to_contain_text("no answer")
    stop(driver)
    expect(status).to_have_text("■ stopped")
    expect(status).to_have_class("pill ")


def test_keys_are_found_by_any_part_and_show_their_whole_models(page, visit, service, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(6000, 14))).add_prefix("x")
    frame["store"] = np.resize([*(f"{k:04}" for k in range(38)), f"North {MARKUP}", LONG], 6000)
    frame.assign(y=frame.x0 - frame.x13).to_csv(tmp_path / "d.csv", index=False)
    signs = {"name": "signs", "kind": "bounds", "lower": {"x13": 0}}
    _, port = service(job("d.csv", signs, source={"follow": True}, model={"key": "store"}))
    wait_for_rows(port, 6000)
    visit(port)
    for _ in widths(page):
        page.fill("#key", "")
        expect(page.locator("#keys-note")).to_contain_text("the 10 busiest and the 10 worst fitted of 40 keys")
        expect(page.locator("#constraints")).to_contain_text("binds for 40 of 40 keys")
        assert "40" in written(page, "#multipliers")
        for search, found in {
            "0007": ["7"],
            "zzz": [],
            "nORth": [f"North {MARKUP}"],
            "th": [f"North {MARKUP}", LONG],
        }.items():
            page.fill("#key", search)
            expect(page.locator("#keys td:first-child")).to_have_text(found)
            expect(page.locator("#keys-note")).to_have_text(f"{len(found)} found." if found else "No key matches.")
        page.locator("#keys button").last.press("Enter")
        expect(page.locator("#spread-title")).to_contain_text(LONG)
        expect(page.locator("#spread tr")).to_have_count(15)


def test_a_hashed_model_s_search_reaches_any_word(page, visit, service, tmp_path):
    words = [f"word{k % 200}" for k in range(4000)]
    pd.DataFrame({"text": words, "y": np.arange(4000) % 200}).to_csv(tmp_path / "d.csv", index=False)
    _, port = service(job("d.csv", source={"follow": True}, model={"text": ["text"], "hash": 18}))
    wait_for_rows(port, 4000)
    visit(port)
    expect(page.locator("#values-note")).to_contain_text("These are the largest")
    page.fill("#search", "Word101")
    expect(page.locator("#values td:first-child")).to_have_text(["text=word101"])
    expect(page.locator("#values-note")).to_contain_text("A hashed model keeps no names")


def test_served_predictions_stand_beside_their_labels_and_baselines(page, visit, service, tmp_path):
    (frame := plant(5000)).to_csv(tmp_path / "d.csv", index=False)
    _, port = service(job("d.csv", source={"follow": True}, model={"delay": 24, "interval": 0.9}))
    wait_for_rows(port, 4976)
    visit(port)
    for _ in widths(page):
        expect(page.locator("#baselines td:first-child")).to_have_text(["The model", "A constant", "The last label"])
        assert {"predictions", "events", "coverage"} <= cards(page)
    used = int(figure(page, "Rows").inner_text().replace(",", ""))
    expect(figure(page, "Events waiting")).to_have_text(str(5000 - used))
    model, constant, last = map(float, page.locator("#baselines td.number").all_inner_texts())
    expected = [
        0.5 * ((frame.y - own.shift(24)) ** 2)[used - 2000 : used].mean()
        for own in (frame.y.expanding().mean(), frame.y)
    ]
    assert ([constant, last], model < 0.006) == (pytest.approx(expected, rel=1e-3), True)
    latest = page.evaluate("async () => (await (await fetch('page/status')).json()).served.latest")
    np.testing.assert_allclose(latest["labels"], frame.y[used - 120 : used])
    assert (
        0.8
        < np.mean((np.array(latest["lower"]) <= latest["labels"]) & (np.array(latest["upper"]) >= latest["labels"]))
        < 1
    )


def test_outputs_and_alarms_have_their_cards(page, visit, staged):
    outputs = {"outputs": ["oak", MARKUP], "intercepts": {"oak": 1.0, MARKUP: -1.0}, "intercept": 0.0}
    visit(staged(coefficients={"a[oak]": 2.0, f"a[{MARKUP}]": -2.0}, **outputs)[1])
    for _ in widths(page):
        expect(page.locator("#outputs td")).to_have_text(["a", "2", "-2", "(intercept)", "1", "-1"])
    statistics = {"bound": 1, "error": 1, "update_rate": 0, "faults": 1, "samples": 2505}
    alarm = {"key": MARKUP, "sample": 1200, "time": "2026-03-01T00:20:01.000+00:00", "found": None}
    staged(filter=statistics, filters={MARKUP: statistics}, faults=1, alarms=[alarm])
    for _ in widths(page):
        expect(page.locator("#alarms td")).to_have_text([f"read at {alarm['time']}", MARKUP, "1,200"])
