"""Prometheus metrics, read off the job's status at each scrape."""

import time
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ssqp_stream.runtime.status import JobStatus

_COUNTERS = {
    "rows": "Rows in the model.",
    "rejected_rows": "Rows that could not be used.",
    "qp_solves": "QPs solved.",
    "sample_gradients": "Sample gradients, with those spent on curvature.",
    "faults": "Times that no weights of a filter fitted the samples within the bound.",
    "solver_replacements": "Times that the solver was lost and replaced.",
}


def _label(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


def _last_faults(alarms: list[dict[str, Any]]) -> Metric:
    family = GaugeMetricFamily(
        "ssqp_last_fault_timestamp_seconds", "The time of a filter's last fault.", labels=["key"]
    )
    for key, alarm in {alarm["key"] or "": alarm for alarm in alarms}.items():
        family.add_metric([_label(key)], datetime.fromisoformat(alarm["time"] or alarm["found"]).timestamp())
    return family


class _Snapshot:
    """A Prometheus collector for one scrape."""

    def __init__(self, status: JobStatus, subscribers: int) -> None:
        self._status = status
        self._subscribers = subscribers

    def collect(self) -> Iterator[Metric]:
        status = self._status
        iterate: dict[str, Any] = status.iterate or {}
        age = status.checkpointed and time.monotonic() - status.checkpointed
        drift = iterate.get("drift", {})
        interval = iterate.get("interval", {})
        reading = status.counters.reading
        # Until a total is known it is left out, since a 0 would look like a reset.
        totals = {"rows": reading.used, "rejected_rows": reading.rejected} if reading else {}
        if reading and (iterate or not reading.used):
            totals |= {"qp_solves": iterate.get("qp_solves", 0), "sample_gradients": iterate.get("sfo_calls", 0)}
        totals |= {"faults": iterate["faults"]} if "faults" in iterate else {}
        totals = status.counters.show(totals) | {"solver_replacements": status.replacements}
        gauges = {
            "healthy": ("0 while any part but the model is in trouble.", status.problems().keys() <= {"model"}),
            "last_good_row_age_seconds": ("Time since a row was learnt.", status.counters.seconds_since_good_row),
            "subscribers": ("Open event streams.", self._subscribers),
            "version": ("The newest iterate's version.", iterate.get("version")),
            "lag_records": ("Records that the source has and the model has not.", reading and reading.lag),
            "feasible": ("1 if the model satisfies its constraints.", iterate.get("feasible")),
            "max_violation": ("The largest violation, in the constraint's units.", iterate.get("max_violation")),
            "recent_loss": ("Loss on recent rows before they were learnt.", iterate.get("recent_loss")),
            "suspect": ("1 if the model has failed its check on a sample of the rows.", iterate.get("suspect")),
            "keys": ("Keys that have a model.", iterate.get("keys")),
            "memory_rows": ("The rows that the coefficients remember, if they drift.", drift.get("memory")),
            "qp_probability": ("The chance that a step solves a QP.", iterate.get("qp_probability")),
            "skipped_share": ("The share of steps that skipped the QP.", iterate.get("skipped_share")),
            "interval_coverage": ("The share of all labels within their intervals.", interval.get("coverage")),
            "recent_interval_coverage": ("The same, of recent labels.", interval.get("recent_coverage")),
            "checkpoint_age_seconds": ("Time for which work has gone unsaved.", age),
        }
        yield from (CounterMetricFamily(f"ssqp_{name}", _COUNTERS[name], total) for name, total in totals.items())
        yield from (
            GaugeMetricFamily(f"ssqp_{name}", text, float(v)) for name, (text, v) in gauges.items() if v is not None
        )
        for kind in iterate.keys() & {"events", "labels"}:
            family = GaugeMetricFamily(f"ssqp_{kind}", f"The {kind} so far, by their state.", labels=["state"])
            for state, count in iterate[kind].items():
                family.add_metric([state], count)
            yield family
        if alarms := iterate.get("alarms"):
            yield _last_faults(alarms)
        for key in ("slack", "multiplier"):
            family = GaugeMetricFamily(f"ssqp_constraint_{key}", f"Each constraint's {key}.", labels=["name"])
            for entry in iterate.get("constraints", ()):
                if entry[key] is not None:
                    family.add_metric([_label(entry["name"])], entry[key])
            yield family


def exposition(status: JobStatus, subscribers: int) -> bytes:
    return generate_latest(_Snapshot(status, subscribers))
