"""Going back to a checkpoint that was kept."""

import time
from collections.abc import Sequence
from contextlib import closing
from datetime import UTC, datetime
from typing import Any

from ssqp_stream.errors import InputError
from ssqp_stream.io.uri import file_system
from ssqp_stream.jobs.spec import Job
from ssqp_stream.runtime.state.checkpoints import Checkpoints, kept_folder
from ssqp_stream.runtime.state.kept import Kept, listed_in
from ssqp_stream.validation import duration_seconds


def _state(job: Job) -> str:
    if not job.run.state:
        raise InputError('The job keeps no checkpoints. Set [run] state, and [run] keep to a span such as "24h".')
    return job.run.state


def kept_checkpoints(job: Job) -> list[Kept]:
    """Oldest first. The job may be running."""
    system, path = file_system(_state(job), job.folder)
    if kept := listed_in(system, kept_folder(path)):
        return kept
    raise InputError('No earlier checkpoint has been kept. Set [run] keep to a span such as "24h", and run the job.')


def written_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _moment(text: str) -> float:
    """A time with no zone is in UTC."""
    if age := duration_seconds(text):
        return time.time() - age
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"--to cannot be {text!r:.60}. Give a version, a time such as 2026-03-01T09:00Z, or an age such as 2h."
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _chosen(kept: Sequence[Kept], to: str) -> Kept:
    """The newest that is not after this version, time or age."""
    if to.isdecimal():
        earlier = [each for each in kept if each.version <= int(to)]
    else:
        moment = _moment(to)
        earlier = [each for each in kept if each.time <= moment]
    if not earlier:
        raise InputError(
            f"No checkpoint as early as {to} was kept."
            f" The oldest is version {kept[0].version}, from {written_time(kept[0].time)}."
        )
    return earlier[-1]


def _as_newest(state: dict[str, Any], present: dict[str, Any]) -> dict[str, Any]:
    """Versions go on rising. With no marks, sinks set their files aside, where they would otherwise cut them."""
    outputs = state["outputs"]
    gain = max(0, present["outputs"]["version"] - outputs["version"])
    renumbered = {"version": outputs["version"] + gain, "offset": outputs["offset"] + gain}
    return state | {"outputs": outputs | renumbered | {"marks": {}}}


def rewind(job: Job, to: str) -> tuple[Kept, Kept | None]:
    """Returns the checkpoint from which the job now goes on, and the one that it had, which is kept too."""
    chosen = _chosen(kept_checkpoints(job), to)
    with closing(Checkpoints(_state(job), job.folder)) as store:
        state = store.load_kept(chosen)
        job.check_resumes(state["job"])
        present = store.newest()
        replaced = store.keep_before_rewind(present) if present else None
        store.save(_as_newest(state, present or state), twice=True)
    return chosen, replaced
