import numpy as np
import pandas as pd
import pytest
import soundfile
from rich.console import Console

import ssqp_stream as ssqp
from benchmarks.datasets import example
from ssqp_stream.cli.display import summary
from ssqp_stream.runtime.state.checkpoints import Checkpoints
from tests.signals import coloured, echo
from tests.support import metric, read_log, request, stop, wait_for_rows

PATH = np.array([0.5, -0.3, 0.1])


@pytest.fixture
def sounds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u = coloured(30_000) / 20
    soundfile.write("far.wav", u, 8000)
    soundfile.write("mic.wav", echo(u, PATH)[0][:29_000], 8000, "PCM_24")
    return soundfile.read("far.wav")[0][:29_000], soundfile.read("mic.wav")[0]


def test_two_files_a_crash_and_a_wav_sink(sounds, caplog, monkeypatch):
    tables = {"filter": {"input": "far.wav", "desired": "mic.wav", "taps": 8}, "sink": [{"uri": "error.wav"}]}
    tables["run"] = {"state": "state", "checkpoint_every": 1e-4}
    save, calls = Checkpoints.save, iter(range(4))
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "save", lambda *arguments: (next(calls), save(*arguments)))
        with pytest.raises(StopIteration):
            ssqp.run(tables)
    result, direct = ssqp.run(tables), ssqp.SetMembershipFilter(8)
    error, rate = soundfile.read("error.wav", dtype="float32")
    np.testing.assert_array_equal(error, direct.process(*sounds)[1].astype("float32"))
    np.testing.assert_array_equal(result.x, direct.weights)
    assert rate == 8000
    assert "The first 29000 of each are used" in caplog.text


def test_channels_of_one_file_and_a_standing_constraint(sounds):
    soundfile.write("both.wav", np.column_stack(sounds), 8000)
    tables = {"source": {"uri": "both.wav"}, "filter": {"input": 1, "desired": "channel_2", "taps": 3}}
    result = ssqp.run(tables | {"constraint": [{"kind": "bounds", "upper": {"w0": 0.49}}]})
    assert result.feasible
    np.testing.assert_allclose(result.x, PATH, atol=0.03)


def test_different_rates_are_refused_by_name(sounds):
    soundfile.write("fast.wav", sounds[1], 16_000)
    with pytest.raises(ssqp.InputError, match=r"far.wav is at 8000 Hz and fast.wav at 16000 Hz"):
        ssqp.run({"filter": {"input": "far.wav", "desired": "fast.wav", "taps": 8}})


def test_one_complex_filter_for_each_key_on_ray(cluster, tmp_path):
    u = coloured(30_000) + 1j * coloured(30_000, 1)
    keys, d = np.random.default_rng(0).choice(list("abc"), len(u)), np.zeros(len(u), complex)
    for gain, key in enumerate("abc", 1):
        d[keys == key] = echo(u[keys == key], gain * 1j * PATH)[0]
    pd.DataFrame({"k": keys, "ui": u.real, "uq": u.imag, "di": d.real, "dq": d.imag}).to_parquet(
        tmp_path / "iq.parquet"
    )
    spec = {"input": {"i": "ui", "q": "uq"}, "desired": {"i": "di", "q": "dq"}, "taps": 3, "key": "k"}
    sink = {"uri": str(tmp_path / "error.jsonl"), "records": "error"}
    result = ssqp.run(
        {"source": {"uri": str(tmp_path / "iq.parquet")}, "filter": spec, "run": {"workers": 2}, "sink": [sink]}
    )
    for key in "abc":
        direct = ssqp.SetMembershipFilter(3)
        error = direct.process(u[keys == key], d[keys == key])[1]
        assert result.filters[key]["coefficients"]["w0.imag"] == pytest.approx(direct.weights[0].imag, abs=1e-9)
        logged = [v for block in read_log(tmp_path / "error.jsonl") if block["key"] == key for v in block["error"]]
        np.testing.assert_allclose(logged, error.real, rtol=0, atol=1e-9)


def test_the_page_shows_a_filter(service, page):
    driver, port = service(
        {"source": {"uri": "sim://plant?rate=4000&features=1"}, "filter": {"input": "x1", "desired": "y", "taps": 8}}
    )
    wait_for_rows(port, 100)
    page.goto(f"http://127.0.0.1:{port}")
    page.get_by_text("Impulse response").wait_for()
    assert stop(driver).filter["samples"] >= 100


@pytest.mark.parametrize("name", ["echo_cancellation", "system_identification", "equalisation"])
def test_examples(name, tmp_path):
    assert example(f"filters/{name}.py").main(tmp_path / "plot.png") > 15
    assert (tmp_path / "plot.png").stat().st_size


def test_a_live_filter_publishes_intervals_and_faults_and_takes_new_constraints(service, page, tmp_path):
    u = coloured(3000)
    d = np.convolve(u, PATH)[:3000] + np.random.default_rng(0).uniform(-0.05, 0.05, 3000)
    d[1500] += 1
    frame, path = pd.DataFrame({"u": u, "d": d}), tmp_path / "d.csv"
    frame[:1000].to_csv(path, index=False)
    tables = {"source": {"uri": str(path), "follow": True}, "run": {"state": "state"}}
    tables["filter"] = {"input": "u", "desired": "d", "taps": 3, "bound": 0.05, "guarantee": True}
    driver, port = service(tables)
    wait_for_rows(port, 1000)
    status, answer = request(port, "/constraints", {"name": "cap", "kind": "bounds", "upper": {"w0": 0.4}})
    assert (status, answer["feasible"]) == (201, True)
    np.testing.assert_allclose(list(answer["coefficients"].values()), [0.4, -0.3, 0.1], atol=0.03)
    assert request(port, "/constraints", {"name": "no", "kind": "bounds", "lower": {"w0": 1}})[0] == 409
    frame[1000:2000].to_csv(path, index=False, header=False, mode="a")
    wait_for_rows(port, 2000)
    assert metric(port, "faults_total") == 1
    page.goto(f"http://127.0.0.1:{port}")
    page.get_by_text("Faults: 1").wait_for()
    assert " in [0.49" in page.locator("#values").inner_text()
    assert stop(driver).coefficients["w0"] <= 0.4

    driver, port = service(tables)
    wait_for_rows(port, 2000)
    assert request(port, "/constraints/cap", method="DELETE")[0] == 200
    frame[2000:].to_csv(path, index=False, header=False, mode="a")
    wait_for_rows(port, 3000)
    result = stop(driver)
    np.testing.assert_allclose(result.x, PATH, atol=0.01)
    assert (result.faults, result.filter["last_fault"]) == (1, 1500)
    assert all(low < own < high for own, (low, high) in zip(PATH, result.intervals.values(), strict=True))


def test_a_job_says_when_the_echo_is_beyond_its_taps(sounds):
    soundfile.write("mic.wav", np.roll(sounds[1], 3000), 8000)
    tables = {"input": "far.wav", "desired": "mic.wav", "taps": 64}
    assert "3,000 samples late" in ssqp.run({"filter": tables}).message
    assert ssqp.run({"filter": tables | {"delay": "auto"}}).filter["delay"] == 2992


def test_an_alarm_names_its_key_and_time_and_outlasts_a_restart(service, tmp_path):
    u, pumps = np.ones(2000), np.resize(["a", "[b]"], 2000)
    d = u + np.random.default_rng(0).uniform(-0.05, 0.05, 2000) + (pumps == "[b]") * (np.arange(2000) > 1200)
    times = pd.date_range("2026-03-01", periods=2000, freq="s")
    pd.DataFrame({"u": u, "d": d, "pump": pumps, "at": times}).to_csv(tmp_path / "d.csv", index=False)
    tables = {"source": {"uri": str(tmp_path / "d.csv"), "follow": True, "time": "at"}, "run": {"state": "state"}}
    tables["filter"] = {"input": "u", "desired": "d", "key": "pump", "taps": 3, "bound": 0.05, "guarantee": True}
    for _ in range(2):
        driver, port = service(tables)
        wait_for_rows(port, 2000)
        assert metric(port, 'last_fault_timestamp_seconds{key="[b]"}') == times[1201].timestamp()
        result = stop(driver)
        assert [(alarm["key"], alarm["sample"]) for alarm in result.alarms] == [("[b]", 600)]
    console = Console(width=200, record=True)
    console.print(summary(result))
    assert "sample 600 of '[b]', read at 2026-03-01T00:20:01" in console.export_text()
