"""Writing to a topic: a job's iterates, or a file's rows."""

import json
import math
import time
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from ssqp_connectors.kafka.client import Errors, Topic, kafka
from ssqp_stream.errors import SsqpError, StorageError
from ssqp_stream.io.base import Sink
from ssqp_stream.io.changes import in_parts
from ssqp_stream.io.spec import SinkSpec
from ssqp_stream.result import Result

_FIRST_CONTACT = 10.0
_FLUSH_SECONDS = 3.0
# Of a wide model in one message.
_MOST_COEFFICIENTS = 4000
# The bytes that a client and a broker take by default, and room for the key and the headers within them.
_LARGEST_MESSAGE = 1_000_000
_OVERHEAD = 500


def _messages(record: Result, most_bytes: int) -> list[bytes]:
    """A record in as many parts as make each fit, if any do."""
    most = _MOST_COEFFICIENTS
    while True:
        parts = [json.dumps(part).encode() for part in in_parts(record, most)]
        longest = max(map(len, parts))
        if longest <= most_bytes or most == 1:
            return parts
        most = max(1, most * most_bytes // (2 * longest))


def _key(record: Result) -> bytes | None:
    """One key keeps the iterates in order, and lets a compacted topic hold just the newest."""
    if "prediction" in record:
        return None if record["id"] is None else str(record["id"]).encode()
    return b"iterate" if "version" in record else None


class _Producer:
    """A client, and the first of its messages that failed."""

    def __init__(self, uri: str, options: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
        self._topic = Topic.of(uri, options)
        self._errors = Errors(self._topic)
        self._failure: Any = None
        callbacks = {"on_delivery": self._delivered, "error_cb": self._errors}
        self._client = self._topic.client(kafka.Producer, {"enable.idempotence": True, **defaults}, callbacks)

    def _contact(self) -> None:
        try:
            self._topic.partitions(self._client, _FIRST_CONTACT)
        except kafka.KafkaException as error:
            raise self._errors.unreachable(self._client, error) from None

    def _delivered(self, error: Any, message: Any) -> None:
        self._failure = self._failure or error

    def _offer(self, value: bytes, key: bytes | None = None) -> bool:
        """Whether the client had room for it."""
        try:
            self._client.produce(self._topic.name, value, key)
        except BufferError:
            return False
        except kafka.KafkaException as error:
            raise SsqpError(f"Cannot write to {self._topic.name}: {error.args[0].str()}") from None
        return True

    def _check(self) -> None:
        if self._failure:
            raise SsqpError(f"Kafka did not take a message for {self._topic.name}: {self._failure.str()}")


class KafkaSink(_Producer, Sink):
    """Writes each record to a topic, as JSON. No call waits long, so that the driver goes on through an outage.

    Its mark says only that the broker has answered before, so that a job can resume while it is away.
    """

    def __init__(self, spec: SinkSpec, folder: Path, mark: bool | None) -> None:
        super().__init__(spec.uri, spec.options, {"message.timeout.ms": 0})
        self._waiting: deque[tuple[bytes, bytes | None]] = deque()
        self._away = False
        self._most_bytes = int(spec.options.get("message.max.bytes", _LARGEST_MESSAGE)) - _OVERHEAD
        if not mark:
            self._contact()

    def _delivered(self, error: Any, message: Any) -> None:
        if error and error.code() == kafka.KafkaError._MSG_TIMED_OUT:
            self._waiting.append((message.value(), message.key()))
        else:
            super()._delivered(error, message)

    def _send(self) -> None:
        while self._waiting and self._offer(*self._waiting[0]):
            self._waiting.popleft()
        self._client.poll(0)

    def write(self, records: Sequence[Result]) -> None:
        if self._away or self._waiting or self._errors.down:
            self.flush()
        for record in records:
            self._waiting.extend((message, _key(record)) for message in _messages(record, self._most_bytes))
        self._send()

    def flush(self) -> bool:
        deadline = time.monotonic() + (0.0 if self._away else _FLUSH_SECONDS)
        self._send()
        while (left := self._client.flush(0.02) + len(self._waiting)) and time.monotonic() < deadline:
            self._send()
        self._check()
        self._away = bool(left)
        if left:
            raise StorageError(f"Kafka at {self._topic.servers} does not answer ({self._errors.cause('timed out')}).")
        self._errors.clear()
        return True

    def close(self) -> None:
        """What is still unsent is after the last checkpoint, so it will be written again."""
        self._client.flush(0.0 if self._away else 1.0)
        self._client.purge(blocking=False)


class KafkaFeeder(_Producer):
    """Sends tables to a topic, for `ssqp feed`."""

    def __init__(self, uri: str, options: Mapping[str, Any], encoding: str) -> None:
        super().__init__(uri, options, {})
        self._encoding = encoding
        self._contact()

    def produce(self, value: bytes) -> None:
        while not self._offer(value):
            self._client.poll(0.05)
        self._client.poll(0)

    def close(self) -> None:
        """Waits out an outage for as long as `message.timeout.ms`, five minutes by default."""
        while self._client.flush(1.0):
            continue
        self._check()

    def send(self, table: pa.Table) -> None:
        if self._encoding == "json":
            for row in table.to_pylist():
                row = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
                self.produce(json.dumps(row, default=str, separators=(",", ":")).encode())
            return
        buffer = pa.BufferOutputStream()
        with pa.ipc.new_stream(buffer, table.schema) as writer:
            writer.write_table(table)
        self.produce(buffer.getvalue().to_pybytes())
