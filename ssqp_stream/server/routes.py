"""The HTTP API."""

import asyncio
import json
from collections.abc import Callable
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route
from starlette.types import ASGIApp

from ssqp_stream.errors import InfeasibleError, SsqpError, StorageError
from ssqp_stream.io.changes import summarised, whole
from ssqp_stream.result import Result
from ssqp_stream.runtime.status import JobStatus
from ssqp_stream.runtime.task import Task
from ssqp_stream.server.auth import Authorisation
from ssqp_stream.server.events import Hub
from ssqp_stream.server.metrics import exposition
from ssqp_stream.server.page_api import PageApi
from ssqp_stream.server.responses import as_json

LARGEST_BODY = 1 << 23


async def _body(request: Request) -> Any:
    too_large = HTTPException(413, f"A body may hold at most {LARGEST_BODY >> 20} MiB. Send fewer rows at a time.")
    if int(request.headers.get("content-length", 0)) > LARGEST_BODY:
        raise too_large
    body = bytearray()
    async for part in request.stream():
        body += part
        if len(body) > LARGEST_BODY:
            raise too_large
    try:
        return json.loads(body)
    except (ValueError, RecursionError) as error:
        raise HTTPException(400, f"The body is not JSON: {error}.") from None


class _Api:
    """One method for each route."""

    def __init__(self, status: JobStatus, hub: Hub) -> None:
        self.status = status
        self.hub = hub

    def _ready(self) -> tuple[Task, Result]:
        if self.status.task is None or self.status.iterate is None:
            raise HTTPException(503, "There is no model yet: the job is waiting for its first rows.")
        return self.status.task, self.status.iterate

    async def model(self, request: Request) -> Response:
        task, iterate = self._ready()
        if (key := request.query_params.get("key")) is not None:
            if key and key not in iterate.get("models", ()):
                key = task.spelt_key(key)
            if key not in iterate.get("models", ()):
                raise HTTPException(404, f"No model has the key {key!r}. GET /model lists them, if [model] has a key.")
            return as_json({"version": iterate["version"], "key": key, **iterate["models"][key]})
        described = {"model": task.model} if task.model else {}
        return await run_in_threadpool(lambda: as_json(whole(iterate) | described))

    async def predict(self, request: Request) -> Response:
        body = await _body(request)
        task, iterate = self._ready()
        rows = body.get("rows", [body]) if isinstance(body, dict) else body
        return as_json({"version": iterate["version"], **await run_in_threadpool(task.predict, rows, iterate)})

    async def events(self, request: Request) -> Response:
        headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        return StreamingResponse(
            self.hub.stream("summary" in request.query_params), media_type="text/event-stream", headers=headers
        )

    async def history(self, request: Request) -> Response:
        return Response(self.hub.history(), media_type="application/json")

    async def health(self, request: Request) -> Response:
        # A restart mends neither bad rows nor a suspect model, and would lose what waits for a sink or a disk.
        ignored = ("rows", "model", "keys", "sink", "state") if "live" in request.query_params else ()
        if not (problems := {part: why for part, why in self.status.problems().items() if part not in ignored}):
            return as_json({"status": "ok"})
        reasons = {"reason": " ".join(problems.values())} if request.scope["trusted"] else {}
        return as_json({"status": "degraded", "parts": list(problems)} | reasons, 503)

    async def ready(self, request: Request) -> Response:
        self._ready()
        return as_json({"status": "ready"})

    async def metrics(self, request: Request) -> Response:
        return Response(
            await run_in_threadpool(exposition, self.status, self.hub.subscribers), media_type=CONTENT_TYPE_LATEST
        )

    async def constraints(self, request: Request) -> Response:
        return as_json(self._ready()[1]["constraints"])

    async def add(self, request: Request) -> Response:
        table = await _body(request)
        return await self._change(lambda task: task.add_constraint(table), 201)

    async def replace(self, request: Request) -> Response:
        table = await _body(request)
        return await self._change(lambda task: task.replace_constraint(request.path_params["name"], table), 200)

    async def remove(self, request: Request) -> Response:
        return await self._change(lambda task: task.remove_constraint(request.path_params["name"]), 200)

    async def _change(self, change: Callable[[Task], None], status: int) -> Response:
        self._ready()
        try:
            # Shielded: a client that hangs up must not cancel the answer that the driver is about to give.
            iterate = await asyncio.shield(asyncio.wrap_future(self.status.ask(change)))
            return as_json(iterate and summarised(iterate), status)
        except KeyError as error:
            raise HTTPException(404, error.args[0]) from None


def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return as_json({"error": error.detail}, error.status_code, error.headers)
    if isinstance(error, InfeasibleError):
        return as_json({"error": str(error), **{key: error.result[key] for key in ("conflict", "max_violation")}}, 409)
    return as_json({"error": str(error)}, 503 if isinstance(error, StorageError) else 400)


def application(status: JobStatus, hub: Hub, token: str | None) -> ASGIApp:
    api = _Api(status, hub)
    reads = (api.model, api.events, api.history, api.health, api.ready, api.metrics, api.constraints)
    routes = [
        *PageApi(status).routes,
        *(Route(f"/{endpoint.__name__}", endpoint) for endpoint in reads),
        Route("/predict", api.predict, methods=["POST"]),
        Route("/constraints", api.add, methods=["POST"]),
        Route("/constraints/{name:path}", api.replace, methods=["PUT"]),
        Route("/constraints/{name:path}", api.remove, methods=["DELETE"]),
    ]
    return Authorisation(
        Starlette(routes=routes, exception_handlers=dict.fromkeys((HTTPException, SsqpError), _refuse)),
        token,
    )
