"""Runs benchmarks, and writes each one's table between its markers in the docs."""

import os
import re
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path

from benchmarks.harness import DOCS
from ssqp_stream.arrays import one_thread

BLOCK = re.compile(r"(<!-- bench (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)

# Without cached bytecode, each command would spend seconds that no installed copy does.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
wanted = sys.argv[1:]
for page in sorted(DOCS.glob("*.md")):
    for name in [match[2] for match in BLOCK.finditer(page.read_text())]:
        module, function = name.split(".")
        if wanted and name not in wanted and module not in wanted:
            continue
        print(f"\n{name}", flush=True)
        started = time.monotonic()
        try:
            with tempfile.TemporaryDirectory() as folder, one_thread():
                table = getattr(import_module(f"benchmarks.{module}"), function)(Path(folder))
        except (FileNotFoundError, PermissionError) as error:
            print(f"skipped: {error}")
            continue
        print(f"{table}\n({time.monotonic() - started:.0f} s)", flush=True)
        text = page.read_text()
        match = next(match for match in BLOCK.finditer(text) if match[2] == name)
        page.write_text(f"{text[: match.end(1)]}{table}\n{text[match.start(3) :]}")
