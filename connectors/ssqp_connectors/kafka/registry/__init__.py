"""Messages in Confluent's framing: a zero byte, a schema's id in four bytes, and then Avro, JSON or Protobuf."""

from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa

from ssqp_connectors.kafka.client import REGISTRY_KEYS, Topic
from ssqp_connectors.kafka.registry.avro import AvroDecoder
from ssqp_connectors.kafka.registry.base import HEADER, Decoder, Schemas
from ssqp_connectors.kafka.registry.protobuf import ProtobufDecoder
from ssqp_stream.errors import InputError, StorageError
from ssqp_stream.io.base import Fault
from ssqp_stream.io.uri import public, with_secrets

_URL = "schema.registry.url"
# JSON needs no schema to be read, so it has no decoder here.
_DECODERS: dict[str, Callable[[int, Any, Schemas], Decoder]] = {"AVRO": AvroDecoder, "PROTOBUF": ProtobufDecoder}
_MOST_SCHEMAS = 10_000


def is_framed(value: bytes) -> bool:
    """JSON in UTF-16 may also begin with a zero byte."""
    return len(value) >= HEADER and not value[0] and not value.startswith(b"\0{\0")


class Registry(Schemas):
    """A topic's schema registry, through confluent-kafka's client. An outage raises StorageError."""

    def __init__(self, topic: Topic) -> None:
        self._topic = topic
        self._client: Any = None
        self._decoders: dict[bytes, Decoder | str | None] = {}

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
            url = public(str(self._topic.options[_URL]))
            raise StorageError(self._topic.hidden(f"The schema registry at {url} fails: {error!r}")) from None

    def decoder(self, header: bytes) -> Decoder | str | None:
        """None for JSON, and otherwise a decoder or the reason why there is none."""
        if header not in self._decoders:
            if len(self._decoders) > _MOST_SCHEMAS:
                self._decoders.clear()
            self._decoders[header] = self._made(int.from_bytes(header[1:], "big"))
        return self._decoders[header]

    def _made(self, number: int) -> Decoder | str | None:
        try:
            schema = self.ask("get_schema", number)
            make = _DECODERS.get(schema.schema_type or "AVRO")
            return make and make(number, schema, self)
        except (InputError, StorageError):
            raise
        except Exception as error:
            return f"the message's schema cannot be used: {error}"

    def table(self, values: Sequence[bytes], columns: Sequence[str] | None) -> pa.Table | None:
        """The fast way, if all these messages are sound and have one schema."""
        header = values[0][:HEADER]
        # In sorted order, all that lie between two with the same header have it too.
        if not (is_framed(values[0]) and min(values)[:HEADER] == header == max(values)[:HEADER]):
            return None
        decoder = self.decoder(header) if _URL in self._topic.options else None
        return decoder.table(values, columns) if isinstance(decoder, Decoder) else None

    def decode(self, values: Sequence[bytes]) -> Sequence[dict[str, Any] | bytes | Fault]:
        """Of messages with one header: for each a record, its JSON, or a fault."""
        if _URL not in self._topic.options:
            reason = f'the message needs its schema: set "{_URL}" in [source] options'
            return [
                value[HEADER:] if value[HEADER:].lstrip().startswith(b"{") else Fault(reason, value.hex())
                for value in values
            ]
        if (decoder := self.decoder(values[0][:HEADER])) is None:
            return [value[HEADER:] for value in values]
        return (
            [Fault(decoder, value.hex()) for value in values] if isinstance(decoder, str) else decoder.records(values)
        )
