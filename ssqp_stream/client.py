"""Follows a running job's iterates."""

import http.client
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from ssqp_stream.errors import InputError, SsqpError
from ssqp_stream.io.changes import ChangeDecoder, whole
from ssqp_stream.io.uri import TOKEN_VARIABLE
from ssqp_stream.result import Result

# The server sends something at least every few seconds, so a longer silence is a dead connection.
_SILENCE = 30.0


def subscribe(job: Any, *, token: str | None = None, timeout: float = 30.0) -> Iterator[Result]:
    """Yield a running job's iterates, until its last. A slow loop skips to the newest.

    A wide model travels as changes, and is rebuilt here. Its `coefficients` are those that are not 0.

    Parameters
    ----------
    job : str or Ray actor
        The job's listen address, or its publisher: `ray.get_actor(name, namespace="ssqp")`.
    token : str, optional
        The job's token. By default it is the environment's SSQP_TOKEN.
    timeout : float, default 30
        Seconds to wait for a job that is starting or restarting.

    Examples
    --------
    >>> import socket, threading, ssqp_stream as ssqp
    >>> with socket.create_server(("127.0.0.1", 0)) as free:
    ...     address = f"127.0.0.1:{free.getsockname()[1]}"
    >>> job = {"source": {"uri": "sim://plant?rows=3000&rate=1000"}, "model": {"target": "y"}}
    >>> threading.Thread(target=ssqp.run, args=[job, {"run.listen": address}]).start()
    >>> [iterate.status for iterate in ssqp.subscribe(address)][-1]
    'finished'
    """
    return _over_http(job, token or os.environ.get(TOKEN_VARIABLE), timeout) if isinstance(job, str) else _over_ray(job)


def _over_ray(publisher: Any) -> Iterator[Result]:
    version = 0
    status = "running"
    while status == "running":
        iterate = publisher.after.remote(version).future().result()
        version = iterate["version"]
        status = iterate["status"]
        yield whole(iterate)


def _over_http(url: str, token: str | None, timeout: float) -> Iterator[Result]:
    stream = _Stream(url, token, timeout)
    last = None
    threading.Thread(target=stream.run, daemon=True).start()
    try:
        while last is None or last["status"] == "running":
            iterate = stream.take()
            if iterate != last:
                yield (last := iterate)
    finally:
        stream.close()


class _Stream:
    """A thread drains the socket and keeps only the newest iterate, so nothing old queues up in between."""

    def __init__(self, url: str, token: str | None, timeout: float) -> None:
        self._url = url
        self._timeout = timeout
        self._parts = urlsplit(url if "://" in url else f"http://{url}")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._changed = threading.Condition()
        self._closed = False
        self._decoder = ChangeDecoder()
        self._fresh = False
        self._error: Exception | None = None
        self._socket: socket.socket | None = None

    def take(self) -> Result:
        with self._changed:
            self._changed.wait_for(lambda: self._fresh or self._error)
            if not self._fresh:
                raise self._error or SsqpError()
            self._fresh = False
            return self._decoder.iterate()

    def close(self) -> None:
        self._closed = True
        if self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    def run(self) -> None:
        self._heard = time.monotonic()
        try:
            while not self._closed:
                with suppress(OSError, http.client.HTTPException):
                    self._listen()
                if time.monotonic() - self._heard > self._timeout:
                    raise SsqpError(f"No job answers at {self._url}. Check that it runs, with [run] listen.")
                time.sleep(0.2)
        except Exception as error:
            with self._changed:
                self._error = error
                self._changed.notify()

    def _listen(self) -> None:
        kind = http.client.HTTPSConnection if self._parts.scheme == "https" else http.client.HTTPConnection
        connection = kind(self._parts.netloc, timeout=_SILENCE)
        try:
            connection.request(
                "GET", f"{self._parts.path.rstrip('/').removesuffix('/events')}/events", headers=self._headers
            )
            self._socket = connection.sock
            response = connection.getresponse()
            if response.status == 401:
                raise InputError(f"{self._url} needs its token. Set {TOKEN_VARIABLE}.")
            if response.status != 200:
                return
            while line := response.readline():
                self._heard = time.monotonic()
                if line.startswith(b"data:") and line.endswith(b"\n"):
                    with self._changed:
                        self._fresh = self._decoder.add(Result(json.loads(line[5:])))
                        self._changed.notify()
        finally:
            connection.close()
