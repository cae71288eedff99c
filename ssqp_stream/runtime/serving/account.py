"""What a result says of a job's events and labels."""

from ssqp_stream.result import Result
from ssqp_stream.runtime.serving.waiting import Waiting
from ssqp_stream.solvers.reporting import with_warnings

# A share is judged only among this many.
_LEAST_JUDGED = 100
_MOST_AHEAD = 0.25


def _warnings(waiting: Waiting) -> list[str]:
    events = waiting.counts
    labels = waiting.join.counts
    found = []
    if events["late"]:
        found.append(
            f"{events['late']:,} events came after a label of a later time had been learnt, so their predictions are"
            " marked late. Put the events in time order, or raise [labels] idle."
        )
    if events["ahead"] > max(_LEAST_JUDGED, _MOST_AHEAD * waiting.scored):
        found.append(
            "The events are far out of time order, so many were scored without labels that were known by their time."
            " Sort them by time."
        )
    for kind, mend in (("unknown", "Check that both sources spell ids alike."), ("late", "Raise [labels] wait.")):
        if labels[kind] > max(_LEAST_JUDGED, events["joined"]):
            found.append(f"Most labels were {kind}, and were not learnt. {mend}")
    return found


def with_account(result: Result, waiting: Waiting, joins: bool, pending_labels: int) -> Result:
    """`pending_labels` have been read, and are not yet due."""
    events = waiting.counts
    labels = waiting.join.counts
    result["events"] = {"scored": waiting.scored, "waiting": len(waiting.store), "late": events["late"]}
    if joins:
        result["events"] |= {"expired": labels["expired"], "repeated": events["repeated"]}
        result["labels"] = {
            "joined": events["joined"],
            "waiting": waiting.join.early_labels + pending_labels,
            **{kind: labels[kind] for kind in ("late", "repeated", "unknown")},
        }
    return with_warnings(result, _warnings(waiting))
