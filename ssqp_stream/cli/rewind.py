"""`ssqp rewind`"""

import json
from pathlib import Path
from typing import Any

from rich.console import Console

from ssqp_stream.cli.display import plain, table
from ssqp_stream.jobs.spec import Job, parse_overrides
from ssqp_stream.runtime.state.kept import Kept
from ssqp_stream.runtime.state.rewind import kept_checkpoints, rewind, written_time


def _described(kept: Kept) -> dict[str, Any]:
    fields = {name: value for name, value in kept._asdict().items() if name != "shards"}
    return fields | {"time": written_time(kept.time)}


def list_checkpoints(path: Path, overrides: list[str], as_json: bool) -> None:
    listed = list(map(_described, kept_checkpoints(Job.load(path, parse_overrides(overrides)))))
    if as_json:
        print(json.dumps({"checkpoints": listed}))
        return
    rows = [
        [each["time"], each["version"], each["rows"], each["recent_loss"], "before a rewind" * each["before_rewind"]]
        for each in listed
    ]
    console = Console()
    console.print(table(["time", "version", "rows", "recent loss", ""], rows, most=len(rows)))
    console.print(plain("To return to one, stop the job, and give its time or its version to --to.", "dim"))


def go_back(path: Path, overrides: list[str], as_json: bool, to: str) -> None:
    chosen, replaced = rewind(Job.load(path, parse_overrides(overrides)), to)
    if as_json:
        print(json.dumps({"checkpoint": _described(chosen), "replaced": replaced and _described(replaced)}))
        return
    print(f"The next run goes on from version {chosen.version}, which was saved at {written_time(chosen.time)}.")
    print("It reads the later rows again. To leave some of them out, first set [source] where.")
    if replaced:
        print(f"To undo this, rewind --to {written_time(replaced.time)}.")
