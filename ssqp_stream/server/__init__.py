"""The HTTP service of a running job."""

import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn

from ssqp_stream.errors import InputError
from ssqp_stream.io.uri import host_and_port, listener_token
from ssqp_stream.runtime.status import JobStatus
from ssqp_stream.server.events import Hub
from ssqp_stream.server.routes import application

# A small send buffer, so that a slow subscriber is soon noticed and skips ahead.
_SEND_BUFFER = 1 << 16


def _bind(address: str) -> tuple[socket.socket, str | None]:
    if not (parts := host_and_port(address.removeprefix("http://").rstrip("/"))):
        raise InputError(f'[run] listen is {address!r}; write it as "127.0.0.1:8080".')
    host = parts[0] or "127.0.0.1"
    port = parts[1]
    token = listener_token(host, "[run] listen on")
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=1024
        )
    except OSError as error:
        raise InputError(f"Cannot listen on {address}: {error.strerror}. Choose another [run] listen.") from None
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    logging.getLogger("ssqp").info(
        "Live at http://%s:%d", f"[{host}]" if ":" in host else host, listener.getsockname()[1]
    )
    return listener, token


@contextmanager
def serving(address: str, status: JobStatus) -> Iterator[None]:
    listener, token = _bind(address)
    hub = Hub()
    status.listeners.append(hub.publish)
    config = uvicorn.Config(
        application(status, hub, token),
        log_config=None,
        log_level="critical",
        access_log=False,
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=1,
        proxy_headers=False,
        server_header=False,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=hub.loop.run_until_complete, args=[server.serve([listener])], daemon=True)
    thread.start()
    try:
        yield
    finally:
        hub.close()
        server.should_exit = True
        thread.join(5.0)
        listener.close()
        if not thread.is_alive():
            hub.loop.close()
