"""Ends an embedded cluster's processes, and removes its folder, when its standard input closes.

The driver holds the other end of that pipe, so this happens however the driver ends. Ray's own fate sharing
misses some of its agents when the driver is killed.
"""

import os
import select
import shutil
import sys
import time
from contextlib import suppress

import psutil


def _members(folder: str) -> set[psutil.Process]:
    """Ray's daemons have the cluster's private folder among their arguments. The rest descend from them."""
    found = set()
    for process in psutil.process_iter(["cmdline"]):
        with suppress(psutil.Error):
            if any(f"{folder}/session_" in word for word in process.info["cmdline"] or ()) and _ours(process, folder):
                found |= {process, *process.children(recursive=True)}
    return found


def _ours(process: psutil.Process, folder: str) -> bool:
    """Someone reading the cluster's logs has its folder as an argument too, but not as a home."""
    return bool(process.environ().get("HOME") == folder)


def _alive(process: psutil.Process) -> bool:
    """An orphan stays a zombie until init reaps it, which in a container may be never."""
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def main(folder: str) -> None:
    members: set[psutil.Process] = set()
    # Ray's workers rename themselves, so once orphaned they are known only from having been seen before.
    while not select.select([0], [], [], 2.0)[0] or os.read(0, 1):
        members = set(filter(_alive, members)) | _members(folder)
    deadline = time.monotonic() + 10.0
    while (members := set(filter(_alive, members | _members(folder)))) and time.monotonic() < deadline:
        for process in members:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.02)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(sys.argv[1])
