"""Arrow Flight: pulling from a server, taking `do_put` from producers, and feeding one."""

import logging
import os
import threading
import time
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import pyarrow as pa
from pyarrow import flight

from ssqp_connectors.formats.columnar import checked, numbered
from ssqp_connectors.push_queue import ChunkQueue, PushSource
from ssqp_stream.errors import InputError, SsqpError
from ssqp_stream.io.base import Chunk, Cursor, Lane, Position, Source
from ssqp_stream.io.nested import root_columns
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.io.uri import TOKEN_VARIABLE, is_loopback, listener_token, shows_token, with_secrets
from ssqp_stream.validation import Config

LARGEST_BATCH = 1 << 26
_RETRY_SECONDS = 1.0


class Options(Config):
    """The keys of `options` that Flight takes."""

    token: str | None = None
    ca: str | None = None  # files in PEM form
    certificate: str | None = None
    key: str | None = None


@dataclass(frozen=True)
class Address:
    """A Flight URI with its options."""

    uri: str
    options: Mapping[str, Any]
    folder: Path

    def __post_init__(self) -> None:
        parts = urlsplit(self.uri)
        if not parts.hostname or not parts.netloc.rpartition(":")[2].isdigit() or not self.name:
            raise InputError(f"{self.uri} needs a host, a port and a name, as in grpc://127.0.0.1:8815/rows.")
        Options.parse(self.options, "Flight's options")

    @property
    def name(self) -> str:
        return urlsplit(self.uri).path.strip("/")

    @property
    def location(self) -> str:
        return urlsplit(self.uri)._replace(path="", query="").geturl()

    @property
    def descriptor(self) -> flight.FlightDescriptor:
        return flight.FlightDescriptor.for_path(*self.name.split("/"))

    def pem(self, key: str) -> bytes | None:
        return (self.folder / self.options[key]).read_bytes() if key in self.options else None

    def connect(self, location: str | None = None) -> tuple[flight.FlightClient, flight.FlightCallOptions]:
        token = with_secrets(self.options).get("token")
        headers = [(b"authorization", f"Bearer {token}".encode())] if token else []
        limits = [("grpc.max_receive_message_length", LARGEST_BATCH), ("grpc.max_reconnect_backoff_ms", 2000)]
        client = flight.connect(location or self.location, tls_root_certs=self.pem("ca"), generic_options=limits)
        return client, flight.FlightCallOptions(headers=headers)


@dataclass
class _Endpoints(Lane):
    """Its position is an endpoint and a row. A server must give the same rows again for that to hold."""

    address: Address
    endpoints: Sequence[tuple[str | None, bytes]]
    follow: bool
    origin: Cursor

    def open(self, position: Position, columns: Sequence[str] | None) -> ChunkQueue:
        reader = ChunkQueue()
        reader.pump(self._chunks(reader, position, columns))
        return reader

    def _chunks(self, reader: ChunkQueue, position: Position, columns: Sequence[str] | None) -> Iterator[Chunk]:
        index, row = position
        while index < len(self.endpoints) and not reader.closed:
            location, ticket = self.endpoints[index]
            try:
                client, options = self.address.connect(location)
                stream = client.do_get(flight.Ticket(ticket), options)
                reader.trouble = None
                names = (
                    stream.schema.names
                    if columns is None
                    else root_columns(columns, stream.schema.names, self.address.uri)
                )
                # A followed stream is a live feed: it goes on from wherever the server now is.
                received = (part.data.select(names) for part in stream if part.data is not None)
                batches = checked(received, self.address.uri)
                for chunk in numbered(batches, self.address.uri, row if self.follow else 0, row, None):
                    row = chunk.end
                    chunk.start = [index, chunk.start]
                    chunk.end = [index, row]
                    yield chunk
                index = index + 1
                row = 0
            except flight.FlightUnavailableError as error:
                reader.trouble = f"{self.address.uri} does not answer: {str(error)[:200]}"
                time.sleep(_RETRY_SECONDS)
            except (pa.ArrowException, flight.FlightError) as error:
                raise SsqpError(f"{self.address.uri} failed: {str(error)[:300]}") from None


class FlightSource(Source):
    """Pulls each endpoint of a path from a Flight server."""

    def __init__(self, address: Address, follow: bool) -> None:
        self._address = address
        self.live = follow
        self.finite = not follow
        client, options = address.connect()
        try:
            info = client.get_flight_info(address.descriptor, options)
            self._endpoints = [(self._location(endpoint), endpoint.ticket.ticket) for endpoint in info.endpoints]
        except NotImplementedError:
            self._endpoints = [(None, address.name.encode())]
        except (pa.ArrowException, flight.FlightError) as error:
            raise InputError(
                f"Cannot read {address.uri}: {str(error)[:300]}. To take do_put there, set [source] serve."
            ) from None

    def _location(self, endpoint: flight.FlightEndpoint) -> str | None:
        uris = [location.uri.decode() for location in endpoint.locations]
        if not uris or uris[0].startswith("arrow-flight-reuse-connection"):
            return None
        if is_loopback(urlsplit(self._address.uri).hostname or "") and not is_loopback(
            urlsplit(uris[0]).hostname or ""
        ):
            raise InputError(
                f"{self._address.uri} is on this machine but points to {uris[0]}. Name that server instead."
            )
        return str(uris[0])

    def preview(self) -> Chunk:
        reader = _Endpoints(self._address, self._endpoints, self.live, Cursor()).open([0, 0], None)
        try:
            return reader.peek()
        except EOFError:
            raise InputError(f"{self._address.uri} holds no rows.") from None
        finally:
            reader.close()

    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> list[Lane]:
        # Followed endpoints do not end, so each needs a lane of its own.
        count = len(self._endpoints) if self.live else min(count, len(self._endpoints))
        origins = cursors if cursors and not self.live else [Cursor([0, 0])] * count
        return [
            _Endpoints(self._address, self._endpoints[k :: len(origins)], self.live, at) for k, at in enumerate(origins)
        ]


class _Token(flight.ServerMiddlewareFactory):  # type: ignore[misc]
    """Refuses a call that lacks the job's token."""

    def __init__(self, token: str) -> None:
        self._token = token

    def start_call(self, info: Any, headers: Mapping[str, list[str]]) -> None:
        if not any(shows_token(shown, self._token) for shown in headers.get("authorization", ())):
            raise flight.FlightUnauthenticatedError("Send the job's token as the header authorization: Bearer TOKEN.")


class _Server(flight.FlightServerBase):  # type: ignore[misc]
    """Puts the batches of each `do_put` in the queue."""

    def __init__(self, address: Address, queue: ChunkQueue, **options: Any) -> None:
        self._address = address
        self._queue = queue
        super().__init__(address.location, **options)

    def do_put(self, context: Any, descriptor: flight.FlightDescriptor, reader: Any, writer: Any) -> None:
        name = b"/".join(descriptor.path) if descriptor.path else descriptor.command
        if name != self._address.name.encode():
            raise flight.FlightServerError(f"This job takes rows under the name {self._address.name!r}.")
        for chunk in numbered(_checked(reader), f"do_put from {context.peer()}", 0, 0, None):
            if not self._queue.put(chunk):
                raise flight.FlightUnavailableError(f"The job is stopping. It took {chunk.start} rows of this stream.")


def _checked(reader: Any) -> Iterator[pa.RecordBatch]:
    for part in reader:
        if part.data is not None:
            if part.data.nbytes > LARGEST_BATCH:
                raise flight.FlightServerError(
                    f"A batch may hold at most {LARGEST_BATCH >> 20} MiB. Send smaller ones."
                )
            part.data.validate(full=True)
            yield part.data


class FlightPushSource(PushSource):
    """Listens for producers' `do_put` calls."""

    finite = False
    lenient = True

    def __init__(self, address: Address) -> None:
        super().__init__("No rows arrived.")
        host = urlsplit(address.uri).hostname or ""
        token = with_secrets(address.options).get("token") or listener_token(host, "[source] serve on")
        tls = [(address.pem("certificate"), address.pem("key"))] if "certificate" in address.options else None
        try:
            middleware = {"token": _Token(token)} if token else None
            self._server: _Server | None = _Server(address, self.queue, tls_certificates=tls, middleware=middleware)
        except (pa.ArrowException, flight.FlightError) as error:
            raise InputError(f"Cannot listen on {address.location}: {error}. Choose another port.") from None
        logging.getLogger("ssqp").info("Taking do_put at %s", address.uri)

    def close(self) -> None:
        super().close()
        if server := self._server:
            self._server = None
            # Shutting down waits for every producer to hang up, and an idle one never does.
            stopping = threading.Thread(target=server.shutdown, daemon=True)
            stopping.start()
            stopping.join(1.0)
            # Nor may pyarrow wait for one when the process exits.
            for reference in weakref.getweakrefs(server):
                if isinstance(reference.__callback__, weakref.finalize):
                    reference.__callback__.atexit = False


def flight_source(spec: SourceSpec, folder: Path) -> Source:
    address = Address(spec.uri, spec.options, folder)
    return FlightPushSource(address) if spec.serve else FlightSource(address, spec.follow)


class FlightFeeder:
    """Sends tables to a Flight server, for `ssqp feed`."""

    def __init__(self, uri: str, options: Mapping[str, Any], encoding: str) -> None:
        token = {"token": f"${{{TOKEN_VARIABLE}}}"} if os.environ.get(TOKEN_VARIABLE) else {}
        self._address = Address(uri, token | dict(options), Path.cwd())
        self._client, self._options = self._address.connect()
        self._writer: Any = None
        self._schema: pa.Schema | None = None

    def send(self, table: pa.Table) -> None:
        if table.schema != self._schema:
            self.close()
        with self._reported():
            if self._writer is None:
                self._schema = table.schema
                self._writer = self._client.do_put(self._address.descriptor, table.schema, self._options)[0]
            self._writer.write_table(table)

    def close(self) -> None:
        writer = self._writer
        self._writer = None
        if writer is not None:
            with self._reported():
                writer.close()

    @contextmanager
    def _reported(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, flight.FlightError) as error:
            raise SsqpError(f"Cannot send to {self._address.uri}: {str(error)[:300]}") from None
