"""Messages in Confluent's framing, which hold Avro, JSON or Protobuf."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any
from uuid import UUID

import pyarrow as pa

from ssqp_connectors.kafka.client import REGISTRY_KEYS, Topic
from ssqp_connectors.kafka.registry.avro import AvroDecoder
from ssqp_connectors.kafka.registry.base import Decoder, Schemas
from ssqp_connectors.kafka.registry.framing import is_framed, prefix_of
from ssqp_connectors.kafka.registry.protobuf import ProtobufDecoder
from ssqp_stream.errors import InputError, StorageError
from ssqp_stream.io.base import Fault
from ssqp_stream.io.uri import public, with_secrets

_URL = "schema.registry.url"
# JSON needs no schema to be read, so it has no decoder here.
_DECODERS: dict[str, Callable[[bytes, Any, Schemas], Decoder]] = {"AVRO": AvroDecoder, "PROTOBUF": ProtobufDecoder}
_MOST_SCHEMAS = 10_000
# Seconds for which messages wait for a schema that the registry lacks, since its nodes learn of a new one in turn.
_PATIENCE = 5.0
_PATIENCE_IF_LIVE = 60.0
# Once a wait has been in vain, nothing waits for this long. Otherwise a stream of garbage would stop the job.
_WARY = 600.0
# Seconds between requests for a schema that is missing.
ASK_EVERY = 0.5


class SchemaAwaitedError(StorageError):
    """The registry does not have a message's schema yet."""


class Registry(Schemas):
    """A topic's schema registry, through confluent-kafka's client. An outage raises StorageError."""

    def __init__(self, topic: Topic, live: bool = False, previewed: Sequence[bytes] = ()) -> None:
        """`previewed` are the prefixes of the schemas that the job's columns were chosen from."""
        self._topic = topic
        self._patience = _PATIENCE_IF_LIVE if live else _PATIENCE
        self._previewed = previewed
        self._client: Any = None
        self._decoders: dict[bytes, Decoder | str | None] = {}
        self._asked: dict[bytes, float] = {}  # when each schema that is missing was last asked for
        self._waiting_since: float | None = None
        self._wary_until = 0.0

    @property
    def is_named(self) -> bool:
        return _URL in self._topic.options

    @property
    def prefixes(self) -> list[bytes]:
        return list(self._decoders)

    def _connect(self) -> Any:
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient
        except ImportError:
            raise InputError(
                f"{_URL} needs the registry's client. Install ssqp-stream with its registry extra."
            ) from None
        given = with_secrets(
            {key: value for key, value in self._topic.options.items() if key.startswith(REGISTRY_KEYS)}
        )
        settings = {key.removeprefix("schema.registry."): value for key, value in given.items()}
        # Java's clients need this key, and this one refuses it.
        settings.pop("basic.auth.credentials.source", None)
        try:
            return SchemaRegistryClient({"timeout": 3, "max.retries": 0} | settings)
        except (ValueError, TypeError, OSError) as error:
            raise InputError(
                f"The schema registry's client refuses its options: {self._topic.hidden(str(error))}"
            ) from None

    def ask(self, method: str, *arguments: Any, **options: Any) -> Any:
        self._client = self._client or self._connect()
        try:
            return getattr(self._client, method)(*arguments, **options)
        except Exception as error:
            # Only the registry's own code says that a schema does not exist. A plain 404 is a wrong address.
            if getattr(error, "error_code", 0) // 100 == 404:
                raise LookupError("the registry does not have it") from None
            if method == "get_latest_version" and getattr(error, "http_status_code", 500) < 500:
                # A user may be allowed to read schemas, and not subjects.
                raise LookupError("the registry does not show it") from None
            url = public(str(self._topic.options[_URL]))
            raise StorageError(self._topic.hidden(f"The schema registry at {url} fails: {error!r}")) from None

    def schema(self, prefix: bytes, **options: Any) -> Any:
        if prefix[0]:
            return self.ask("get_schema_by_guid", str(UUID(bytes=prefix[1:])), **options)
        return self.ask("get_schema", int.from_bytes(prefix[1:], "big"), **options)

    def decoders(self) -> list[Decoder]:
        return [decoder for decoder in reversed(self._decoders.values()) if isinstance(decoder, Decoder)]

    def latest(self) -> Any:
        try:
            return self.ask("get_latest_version", f"{self._topic.name}-value").schema
        except LookupError:
            return None

    def fetch(self, prefixes: Iterable[bytes]) -> None:
        """Get these schemas. Raises SchemaAwaitedError while there is hope for one that is missing."""
        if len(self._decoders) + len(self._asked) > _MOST_SCHEMAS:
            self._decoders.clear()
            self._asked.clear()
        missing = [prefix for prefix in (*self._previewed, *prefixes) if self.is_named and not self._has(prefix)]
        now = time.monotonic()
        if missing and now >= self._wary_until:
            self._waiting_since = self._waiting_since or now
            if now < self._waiting_since + self._patience:
                raise SchemaAwaitedError(f"The schema registry does not have the schema {missing[0][1:].hex()} yet")
            self._wary_until = now + _WARY
        self._waiting_since = None

    def _has(self, prefix: bytes) -> bool:
        if prefix not in self._decoders and time.monotonic() >= self._asked.get(prefix, 0.0) + ASK_EVERY / 2:
            try:
                self._decoders[prefix] = self._made(prefix)
            except LookupError:
                self._asked[prefix] = time.monotonic()
        return prefix in self._decoders

    def _made(self, prefix: bytes) -> Decoder | str | None:
        """None for JSON, and otherwise a decoder or the reason why there is none."""
        try:
            schema = self.schema(prefix)
            make = _DECODERS.get(schema.schema_type or "AVRO")
            return make and make(prefix, schema, self)
        except Exception as error:
            if isinstance(error, InputError | StorageError) or type(error) is LookupError:
                raise
            return f"the message's schema cannot be used: {error}"

    def table(self, values: Sequence[bytes], columns: Sequence[str] | None) -> pa.Table | None:
        """The fast way, if all these messages are sound and have one schema."""
        if not is_framed(values[0]):
            return None
        prefix = prefix_of(values[0])
        # In sorted order, all that lie between two with the same prefix have it too.
        if not (min(values).startswith(prefix) and max(values).startswith(prefix)):
            return None
        self.fetch([prefix])
        decoder = self._decoders.get(prefix)
        return decoder.table(values, columns) if isinstance(decoder, Decoder) else None

    def decode(
        self, values: Sequence[bytes], columns: Sequence[str] | None
    ) -> Sequence[dict[str, Any] | bytes | Fault]:
        """Of messages with one prefix, which has been fetched: for each a record, its JSON, or a fault."""
        prefix = prefix_of(values[0])
        bodies = [value[len(prefix) :] for value in values]
        if not self.is_named:
            reason = f'the message needs its schema: set "{_URL}" in [source] options'
            return [body if body.lstrip().startswith(b"{") else Fault(reason, (prefix + body).hex()) for body in bodies]
        decoder = self._decoders.get(prefix, "the message's schema cannot be used: the registry does not have it")
        if decoder is None:
            return bodies
        if isinstance(decoder, str):
            return [Fault(decoder, value.hex()) for value in values]
        return decoder.records(values, columns)
