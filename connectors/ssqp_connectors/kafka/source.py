"""A topic as a source. Partition p belongs to lane p mod the number of lanes."""

from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from ssqp_connectors.kafka.client import Errors, Topic, kafka
from ssqp_connectors.kafka.consumer import PREVIEW_MESSAGES, Partitions
from ssqp_connectors.kafka.messages import Offsets
from ssqp_stream.errors import InputError
from ssqp_stream.io.base import Chunk, Cursor, Lane, Source
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.io.waiting import Wait

# Seconds for a broker to answer at the start.
_FIRST_CONTACT = 10.0


class KafkaSource(Source):
    """A Kafka topic, read from offsets that the checkpoint holds."""

    parallel_in_time = True

    def __init__(self, spec: SourceSpec, folder: Path) -> None:
        self._spec = spec
        self._topic = Topic.of(spec.uri, spec.options)
        self.live = spec.follow
        self.finite = not spec.follow
        self._start = _moment(spec.start)
        self._errors = Errors(self._topic)
        self._client = self._topic.consumer(error_cb=self._errors)
        self._origin: Offsets | None = None
        self._whole = Partitions(self._topic, spec, 0, 1, Cursor())
        self._was_split = False

    def _offsets(self, start: str | datetime, back: int = 0) -> Offsets:
        """Where each partition starts, or `back` messages before that."""
        name = self._topic.name
        offsets = {}
        try:
            leaders = self._topic.leaders(self._client, _FIRST_CONTACT)
            for partition, is_led in leaders.items():
                if start == "earliest" and not is_led:
                    # A partition with no offset is read from its first, once it can be.
                    continue
                low, high = self._client.get_watermark_offsets(kafka.TopicPartition(name, partition), _FIRST_CONTACT)
                offset = low if start == "earliest" else high
                if isinstance(start, datetime):
                    asked = [kafka.TopicPartition(name, partition, int(1000 * start.timestamp()))]
                    offset = (
                        found
                        if (found := self._client.offsets_for_times(asked, _FIRST_CONTACT)[0].offset) >= 0
                        else high
                    )
                offsets[partition] = [max(low, offset - back), 0]
        except kafka.KafkaException as error:
            raise self._errors.unreachable(self._client, error) from None
        if not leaders:
            raise InputError(f"The broker at {self._topic.servers} has no topic {name!r}. Create it, or check the uri.")
        return offsets

    def preview(self) -> Chunk:
        # Fixed first, so that "latest" includes the rows that the preview has to wait for.
        self._origin = self._offsets(self._start)
        offsets = self._offsets(self._start, PREVIEW_MESSAGES)
        wait = Wait(self._topic.name)
        fault = None
        self._whole.close()
        with ExitStack() as stack, suppress(EOFError):
            reader = stack.enter_context(closing(self._whole.open(offsets, None)))
            while True:
                if (chunk := reader.read(1.0)) and len(chunk.table) > len(chunk.faults):
                    self._whole.previewed = reader.registry.prefixes
                    if not self._was_split:
                        self._whole.begun = reader
                        stack.pop_all()
                    return chunk
                if chunk and chunk.faults:
                    fault = f"No message can be read. At {chunk.place(0)}, {chunk.faults[0].reason}."
                wait.report(reader.trouble or fault)
        raise InputError(
            fault or f"The topic {self._topic.name} holds no rows. To wait for rows, set [source] follow = true."
        )

    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> list[Lane]:
        offsets = _merged(cursors) if cursors else self._origin or self._offsets(self._start)
        first = not self._was_split
        self._was_split = True
        if first and count == 1:
            self._whole.origin = Cursor(offsets)
            return [self._whole]
        self._whole.close()
        origins = [Cursor({p: at for p, at in offsets.items() if p % count == k}) for k in range(count)]
        return [replace(self._whole, index=k, count=count, origin=origin) for k, origin in enumerate(origins)]

    def ordered_parts(self) -> int:
        """On resuming the broker may be away, and the lanes are then as they were."""
        with suppress(kafka.KafkaException):
            return len(self._topic.partitions(self._client, _FIRST_CONTACT)) or 1
        return 1

    def commit(self, cursors: Sequence[Cursor]) -> None:
        """Only for lag monitors, so it neither waits nor matters if it fails."""
        places = [kafka.TopicPartition(self._topic.name, p, offset) for p, (offset, *_) in _merged(cursors).items()]
        with suppress(kafka.KafkaException):
            if places and "group.id" in self._spec.options:
                self._client.commit(offsets=places, asynchronous=True)
            self._client.poll(0)

    def close(self) -> None:
        self._whole.close()
        self._client.close()


def _merged(cursors: Sequence[Cursor]) -> Offsets:
    return {partition: at for cursor in cursors for partition, at in cursor.position.items()}


def _moment(start: str | datetime) -> str | datetime:
    if start in ("earliest", "latest"):
        return start
    try:
        moment = datetime.fromisoformat(start) if isinstance(start, str) else start
    except ValueError:
        raise InputError(
            f'[source] start is {start!r}. Use "earliest", "latest" or a time such as 2026-01-31T08:00:00Z.'
        ) from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
