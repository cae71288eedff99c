"""A topic's address and its clients."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ssqp_stream.errors import InputError
from ssqp_stream.io.uri import with_secrets

try:
    import confluent_kafka as kafka
except ImportError:
    raise InputError("Kafka needs confluent-kafka. Install ssqp-stream with its kafka extra.") from None

__all__ = ["REGISTRY_KEYS", "Errors", "Topic", "kafka"]

# librdkafka's own log repeats each failed connection. An outage is reported once, through health.
_SILENT = logging.Logger("librdkafka", logging.CRITICAL + 1)
# Options that begin so are the schema registry client's.
REGISTRY_KEYS = ("schema.registry.", "basic.auth.", "bearer.auth.")


@dataclass(frozen=True)
class Topic:
    """A topic, its brokers, and the user's client settings."""

    servers: str
    name: str
    options: Mapping[str, Any] = field(repr=False)

    @classmethod
    def of(cls, uri: str, options: Mapping[str, Any]) -> "Topic":
        servers, _, name = uri.partition("://")[2].partition("/")
        if not servers or not name or "@" in servers or "?" in name:
            raise InputError("Write a topic as kafka://host:9092/topic. Settings and passwords go in options.")
        return cls(servers, name, options)

    def client(self, kind: Any, defaults: Mapping[str, Any], fixed: Mapping[str, Any]) -> Any:
        """The user's options override `defaults`, but not `fixed`, on which correctness depends."""
        given = with_secrets({key: value for key, value in self.options.items() if not key.startswith(REGISTRY_KEYS)})
        settings = {"bootstrap.servers": self.servers, "reconnect.backoff.max.ms": 2000, **defaults, **given, **fixed}
        try:
            return kind(settings | {"logger": _SILENT})
        except kafka.KafkaException as error:
            raise InputError(f"Kafka refuses the options for {self.name}: {self.hidden(error.args[0].str())}") from None

    def hidden(self, text: str) -> str:
        """A client's message, without the job's secrets."""
        for key, value in with_secrets(self.options).items():
            if value and (
                value != self.options[key] or any(word in key for word in ("password", "secret", "user.info", "token"))
            ):
                text = text.replace(str(value), "[hidden]")
        return text

    def consumer(self, **fixed: Any) -> Any:
        # Offsets live in our checkpoint. By default the client would skip lost ones without a word.
        required = {"enable.auto.commit": False, "enable.auto.offset.store": False, "auto.offset.reset": "error"}
        defaults = {"group.id": "ssqp-stream", "fetch.wait.max.ms": 20, "fetch.queue.backoff.ms": 10}
        return self.client(kafka.Consumer, defaults, required | {"enable.partition.eof": True} | fixed)

    def partitions(self, client: Any, timeout: float) -> list[int]:
        """Raises KafkaException if no broker answers."""
        return list(self.leaders(client, timeout))

    def leaders(self, client: Any, timeout: float) -> dict[int, bool]:
        """For each partition in order, whether a broker that is up leads it."""
        cluster = client.list_topics(self.name, timeout=timeout)
        found = cluster.topics[self.name]
        if found.error and found.error.code() == kafka.KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise InputError(f"The broker does not let this user read {self.name}. Check its ACLs.")
        return {number: found.partitions[number].leader in cluster.brokers for number in sorted(found.partitions)}


class Errors:
    """A client's `error_cb`. A call that fails says only that it did, and the cause, such as TLS's, comes here."""

    def __init__(self, topic: Topic) -> None:
        self._topic = topic
        self._cause = ""
        self.down = False

    def __call__(self, error: Any) -> None:
        code = error.code()
        self.down |= code in (kafka.KafkaError._ALL_BROKERS_DOWN, kafka.KafkaError._AUTHENTICATION)
        if code != kafka.KafkaError._ALL_BROKERS_DOWN:
            self._cause = self._topic.hidden(re.sub(r" \(after \d+ms.*", "", error.str()))

    def clear(self) -> None:
        self._cause = ""
        self.down = False

    def cause(self, otherwise: str) -> str:
        return (self._cause or otherwise).rstrip(".")

    def unreachable(self, client: Any, error: Any) -> InputError:
        """For a first contact that has failed. Polling delivers the cause."""
        client.poll(0)
        cause = self.cause(error.args[0].name())
        return InputError(f"No Kafka broker answers at {self._topic.servers} ({cause}). Check the uri and options.")
