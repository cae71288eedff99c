"""The live page's files, and the routes under /page/ that only it uses. They may change between releases."""

import secrets
import time
from collections.abc import Callable, Iterable, Mapping
from importlib.resources import files
from pathlib import PurePosixPath
from typing import Any

import numpy as np
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ssqp_stream.problem.sparse.coefficients import Coefficients
from ssqp_stream.runtime.counters import Reading
from ssqp_stream.runtime.status import JobStatus
from ssqp_stream.server.responses import as_json
from ssqp_stream.solvers.keys.models import KeyedModels

_FOLDER = files(__package__).joinpath("page")
FILES = ("/", *(f"/{file.name}" for file in _FOLDER.iterdir()))
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_MOST_FOUND = 50
# The spread among keys is that of about this many, taken at even steps.
_SAMPLED_KEYS = 2000
_QUANTILES = (0.05, 0.5, 0.95)
# An open page asks twice a second, so the names that match are looked for again only after this many seconds.
_SEARCH_EVERY = 10.0


class PageApi:
    """The searches are plain functions, which Starlette runs on threads."""

    def __init__(self, status: JobStatus) -> None:
        self._status = status
        self._run = secrets.token_hex(8)
        self._searches: dict[tuple[str, str], tuple[float, list[int]]] = {}

    @property
    def routes(self) -> list[Route]:
        answers = (self.status, self.terms, self.keys)
        return [
            *(Route(path, self.file) for path in FILES),
            *(Route(f"/page/{answer.__name__}", answer) for answer in answers),
        ]

    async def file(self, request: Request) -> Response:
        name = request.scope["path"][1:] or "index.html"
        return Response(_FOLDER.joinpath(name).read_bytes(), 200, _HEADERS, _TYPES[PurePosixPath(name).suffix])

    async def status(self, request: Request) -> Response:
        """What changes without a new iterate. `seconds` is on the iterates' clock."""
        status = self._status
        iterate = status.iterate
        reading = status.counters.reading or Reading(0, 0)
        now = time.monotonic()
        model = (status.task and status.task.model) or {}
        return as_json(
            {
                "run": self._run,
                "source": status.source,
                "hashed": bool(model.get("hash")),
                "clock": now,
                "seconds": iterate["seconds"] + now - status.shown if iterate else None,
                "problems": status.problems(),
                "idle": status.counters.seconds_since_good_row,
                "rows": (reading.scored or reading.used) + reading.rejected,
                "rejected": reading.rejected,
                "reasons": dict(reading.reasons),
                "lag": reading.lag,
                "workers": [worker._asdict() for worker in reading.workers],
                "served": reading.served,
            }
        )

    def _matching(self, kind: str, search: str, names: Callable[[], Iterable[tuple[int, str]]]) -> list[int]:
        """The places of the names that contain it, in any case."""
        now = time.monotonic()
        recent = {asked: found for asked, found in self._searches.items() if now - found[0] < _SEARCH_EVERY}
        if (kind, search) not in recent:
            folded = search.casefold()
            recent[kind, search] = (now, [place for place, name in names() if folded in name.casefold()])
        self._searches = recent
        return recent[kind, search][1]

    def terms(self, request: Request) -> Response:
        """The largest of a wide model's coefficients that match."""
        search = request.query_params.get("search", "")
        iterate: Mapping[str, Any] = self._status.iterate or {}
        coefficients = iterate.get("coefficients")
        if not isinstance(coefficients, Coefficients):
            return as_json({"search": search, "matches": 0, "coefficients": {}})
        matching = self._matching(
            "terms", search, lambda: zip(coefficients.columns.tolist(), coefficients, strict=True)
        )
        columns = np.array([column for column in matching if column < coefficients.width], np.int32)
        largest = columns[np.argsort(-np.abs(coefficients.at(columns)), kind="stable")[:_MOST_FOUND]]
        found = dict(zip(coefficients.names.at(largest), coefficients.at(largest).tolist(), strict=True))
        # A hashed term has no stored name, but its whole name leads to it.
        prefixes = {name.partition("=")[0] + "=" for name in iterate["largest"] if "=" in name}
        for prefix in ("", *prefixes):
            # Words lose their case, and levels keep it, so the two spellings may be one term or two.
            spellings = {coefficients.get(prefix + word): prefix + word for word in (search, search.lower())}
            found |= {name: value for value, name in spellings.items() if value}
        return as_json({"search": search, "matches": max(len(columns), len(found)), "coefficients": found})

    def keys(self, request: Request) -> Response:
        """The keys that match, one key's whole model, and the spread of each coefficient."""
        search = request.query_params.get("search", "")
        task = self._status.task
        iterate: Mapping[str, Any] = self._status.iterate or {}
        models = iterate.get("models")
        if task is None or not isinstance(models, KeyedModels):
            return as_json({"search": search, "matches": 0, "models": {}})
        places: list[int] = []
        if search:
            # A text table's 0007 is the key 7.
            exact = [models.index.places[key] for key in (search, task.spelt_key(search)) if key in models]
            places = list(dict.fromkeys(exact + self._matching("keys", search, lambda: enumerate(models))))
        found = models.at(np.array([place for place in places[:_MOST_FOUND] if place < len(models)], int))
        key = request.query_params.get("key", "")
        if key not in (found or models):
            key = next(iter(found or iterate["shown"]))
        sample = models.entries.x[: len(models) : len(models) // _SAMPLED_KEYS + 1]
        quantiles = np.quantile(sample, _QUANTILES, axis=0).T.tolist()
        spread = dict(zip([*models.names, "(intercept)"], quantiles, strict=False))
        chosen = {"key": key, "model": models[key], "spread": spread}
        return as_json({"search": search, "matches": len(places), "models": found} | chosen)
