"""Reads some of a topic's partitions."""

import gc
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from ssqp_connectors.kafka.client import Errors, Topic, kafka
from ssqp_connectors.kafka.identity import LOST, Identity, Verdict
from ssqp_connectors.kafka.messages import Offsets, batches
from ssqp_connectors.kafka.registry import ASK_EVERY, Registry, SchemaAwaitedError
from ssqp_stream.errors import SsqpError, StorageError
from ssqp_stream.io.base import Chunk, Cursor, Lane, Position, Reader
from ssqp_stream.io.spec import SourceSpec

# Seconds between looks for new partitions.
_LOOK_EVERY = 2.0
# Seconds that one request may take.
_REQUEST = 2.0
# Seconds between checks that the topic is still the same.
_VERIFY_EVERY = 10.0
_CHUNK_BYTES = 1 << 22
_MOST_MESSAGES = 8192
PREVIEW_MESSAGES = 1000
_FAULTS = {
    Verdict.RECREATED: ("is not the one that was read: the topic was deleted and made again", "read it from its start"),
    Verdict.OVERTAKEN: (
        "is not the one that was read: the topic was deleted and made again",
        "go on without its first records",
    ),
    Verdict.TRUNCATED: ("no longer has the last records that were read", "go on from there"),
}


@dataclass
class Partitions(Lane):
    """Every `count`-th partition from `index`. Its position is their `Offsets`."""

    topic: Topic
    spec: SourceSpec
    index: int
    count: int
    origin: Cursor
    # The preview's consumer, if it began where this lane does. Going on with it saves connecting and fetching again.
    begun: "Consumer | None" = None
    # The prefixes of the schemas that the preview met.
    previewed: Sequence[bytes] = ()

    def open(self, position: Position, columns: Sequence[str] | None) -> "Consumer":
        if self.begun and self.begun.rewind(position, columns):
            consumer = self.begun
            self.begun = None
            return consumer
        self.close()
        return Consumer(self, position, columns)

    def close(self) -> None:
        begun = self.begun
        self.begun = None
        if begun:
            begun.close()

    def __getstate__(self) -> dict[str, Any]:
        """A lane that goes to another process has no use for a consumer in this one."""
        self.close()
        return vars(self)


class Consumer(Reader):
    """Reads a lane's partitions, and keeps trying through an outage."""

    def __init__(self, lane: Partitions, offsets: Offsets, columns: Sequence[str] | None) -> None:
        self._lane = lane
        self._topic = lane.topic
        self._offsets = offsets
        self._columns = columns
        self._errors = Errors(lane.topic)
        self._identity = Identity(lane.topic)
        self.registry = Registry(lane.topic, lane.spec.follow, lane.previewed)
        self._client = lane.topic.consumer(error_cb=self._errors)
        self._assigned: set[int] = set()
        self._offline: str | None = None  # the trouble, if it is only that some partitions have no leader
        self._at_end: set[int] = set()
        self._first_highs: dict[int, int] = {}  # the client knows no partition's end until it has fetched from it
        self._ends: dict[int, int] = {}  # where partitions were seen to end, if that has yet to move the position
        self._pending: Iterator[Chunk] = iter(())
        self._undecoded: list[Any] = []
        self._next_try = 0.0
        self._start = offsets
        self._first_messages = list[Any]()
        self._next_look = 0.0
        self._looked = False
        self._wanted = 16 if columns else PREVIEW_MESSAGES
        self._verified = offsets
        self._next_check = time.monotonic() + _VERIFY_EVERY

    def rewind(self, offsets: Offsets, columns: Sequence[str] | None) -> bool:
        """Start again with these columns, if it began at these offsets and has fetched only once since."""
        if offsets != self._start or not self._first_messages or self.trouble:
            return False
        self._undecoded = self._first_messages
        self._first_messages = []
        self._offsets = offsets
        self._columns = columns
        self._pending = iter(())
        return True

    def _report(self, otherwise: str) -> None:
        self.trouble = f"Kafka at {self._topic.servers} does not answer: {self._errors.cause(otherwise)}. Retrying."

    def _look(self) -> None:
        """Assigning by hand sees neither new partitions nor a broker's return, so ask."""
        try:
            leaders = self._topic.leaders(self._client, _REQUEST)
            found = list(leaders)
            had_outage = self.trouble not in (None, self._offline)
            if had_outage or not self._assigned.issubset(found) or self._is_another(leaders):
                self._unassign(*self._assigned)
            if found and (gone := self._offsets.keys() - found):
                self._lose(min(gone), *_FAULTS[Verdict.RECREATED])
                self._offsets = {p: at for p, at in self._offsets.items() if p not in gone}
            ours = [p for p in found if p % self._lane.count == self._lane.index]
            self._assign([p for p in ours if leaders[p] and p not in self._assigned])
            self._looked = bool(found)
            offline = ", ".join(str(p) for p in ours if not leaders[p])
            self._offline = f"Partition {offline} of {self._topic.name} has no leader. Retrying." if offline else None
            self.trouble = self._offline if found else f"The topic {self._topic.name} does not exist."
            self._errors.clear()
        except kafka.KafkaException as error:
            self._report(error.args[0].name())
        self._next_look = time.monotonic() + _LOOK_EVERY

    def _is_another(self, leaders: dict[int, bool]) -> bool:
        """A topic can be made again between two looks. One partition that has moved since the last check tells."""
        moved = [p for p in self._assigned if leaders[p] and self._offsets.get(p) != self._verified.get(p)]
        if not moved or time.monotonic() < self._next_check:
            return False
        self._verified = self._offsets
        self._next_check = time.monotonic() + _VERIFY_EVERY
        return self._identity.verdicts(self._offsets, self._marks(moved[:1]))[moved[0]] is not Verdict.SAME

    def _marks(self, partitions: Sequence[int]) -> dict[int, tuple[int, int]]:
        marks = {p: self._client.get_watermark_offsets(self._place(p), timeout=_REQUEST) for p in partitions}
        if None in marks.values():
            raise kafka.KafkaException(kafka.KafkaError(kafka.KafkaError._TIMED_OUT))
        return marks

    def _place(self, partition: int, *offset: int) -> Any:
        return kafka.TopicPartition(self._topic.name, partition, *offset)

    def _lose(self, partition: int, fault: str, remedy: str) -> None:
        fault = f"{self._topic.name}, partition {partition} {fault}."
        if not self._lane.spec.skip_lost:
            raise SsqpError(f"{fault} To {remedy}, set [source] skip_lost = true.")
        logging.getLogger("ssqp").warning("%s The job will %s.", fault, remedy)

    def _assign(self, partitions: Sequence[int]) -> None:
        marks = self._marks(partitions)
        for partition, verdict in self._identity.verdicts(self._offsets, marks).items():
            low, high = marks[partition]
            self._first_highs[partition] = high
            at = self._offsets.get(partition, [marks[partition][0], 0])
            if verdict is not Verdict.SAME:
                self._lose(partition, *_FAULTS[verdict])
                if verdict is Verdict.RECREATED:
                    at = [low, 0]
                else:
                    skip = at[1] if verdict is Verdict.OVERTAKEN else 0
                    at = [min(at[0], high), skip]
            if at[0] < low:
                self._lose(partition, f"has {low} to {high}, and offset {at[0]} is gone", "go on without those records")
                at = [low, 0, *at[2:]]
            self._offsets = self._offsets | {partition: at}
            self._client.incremental_assign([self._place(partition, at[0])])
            self._assigned.add(partition)

    def _unassign(self, *partitions: int) -> None:
        for partition in self._assigned.intersection(partitions):
            self._client.incremental_unassign([self._place(partition)])
            self._assigned.discard(partition)
            self._at_end.discard(partition)
            self._ends.pop(partition, None)

    def read(self, timeout: float) -> Chunk | None:
        deadline = time.monotonic() + timeout
        while (batch := next(self._pending, None) or self._decode(deadline) or self._passed()) is None:
            if not self._undecoded:
                self._fetch(deadline)
            if (self.trouble or not (self._undecoded or self._ends)) and time.monotonic() >= deadline:
                break
        self._offsets = self._offsets if batch is None else batch.end
        self.lag = sum(map(self._behind, self._assigned)) if self._assigned else self.lag
        return batch

    def _fetch(self, deadline: float) -> None:
        if time.monotonic() >= self._next_look:
            self._look()
        if self._looked and not self._lane.spec.follow and self._at_end >= self._assigned and not self.trouble:
            raise EOFError
        # `consume` would wait out its timeout for a full batch, so only the first message is waited for.
        first = self._client.poll(max(0.0, min(deadline, self._next_look) - time.monotonic()))
        if self._errors.down:
            self._report("all brokers are down")
        if first is not None:
            self._undecoded = self._records([first, *self._more(len(first))])
            self._next_try = 0.0
            self._first_messages = self._undecoded if self._columns is None and self._offsets == self._start else []
            self._wanted = min(_MOST_MESSAGES, 4 * self._wanted) if self._undecoded else self._wanted

    def _decode(self, deadline: float) -> Chunk | None:
        """The first batch of the messages that have been fetched. They wait for as long as the registry is away."""
        if not self._undecoded:
            return None
        if self._next_try:
            time.sleep(max(0.0, min(deadline, self._next_try) - time.monotonic()))
            if time.monotonic() < self._next_try:
                return None
        try:
            with _no_cycle_collection():
                pending = batches(self._undecoded, self._offsets, self._columns, self.registry)
                batch = next(pending)
        except StorageError as error:
            is_awaited = isinstance(error, SchemaAwaitedError)
            if not (self._lane.spec.follow or is_awaited):
                raise
            self.trouble = f"{error}. Retrying."
            self._next_try = time.monotonic() + (ASK_EVERY if is_awaited else _LOOK_EVERY)
            return None
        self._pending = pending
        self._undecoded = []
        if self._next_try:
            self.trouble = self._offline
        return batch

    def _passed(self) -> Chunk | None:
        """No rows, and a position past transaction markers and aborted records, which are never delivered."""
        if self._undecoded or not self._ends:
            return None
        offsets = self._offsets
        ends = self._ends
        self._ends = {}
        moved = {p: [end, 0, *offsets[p][2:]] for p, end in ends.items() if p in offsets and end > offsets[p][0]}
        table = pa.table({name: pa.nulls(0) for name in self._columns or [""]})
        return Chunk(table, offsets, offsets | moved, str) if moved else None

    def _more(self, size: int) -> list[Any]:
        with _no_cycle_collection():
            return list(self._client.consume(min(self._wanted, _CHUNK_BYTES // max(size, 1) + 1), 0))

    def _behind(self, partition: int) -> int:
        high = self._client.get_watermark_offsets(self._place(partition), cached=True)[1]
        high = high if high >= 0 else self._first_highs[partition]
        return int(max(0, high - self._offsets[partition][0]))

    def _records(self, messages: list[Any]) -> list[Any]:
        """Without the events that come among them."""
        if not any(map(kafka.Message.error, messages)):
            return messages
        for event in filter(kafka.Message.error, messages):
            if event.error().code() == kafka.KafkaError._PARTITION_EOF:
                # Offsets have gaps, so this is the only sure sign of the end.
                self._at_end.add(event.partition())
                self._ends[event.partition()] = event.offset()
            elif event.error().code() in LOST:
                self._unassign(event.partition())
                self._next_look = 0.0
                self._looked = False
            elif event.error().fatal() or event.error().code() == kafka.KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise SsqpError(f"Kafka failed on {self._topic.name}: {event.error().str()}")
            else:
                self.trouble = f"Kafka reports {event.error().name()} on {self._topic.name}. Retrying."
                # The topic may come back as another, so nothing more is read until it has been checked.
                self._unassign(*self._assigned)
        return [message for message in messages if not message.error()]

    def close(self) -> None:
        self._client.close()
        self._identity.close()


@contextmanager
def _no_cycle_collection() -> Iterator[None]:
    """Thousands of new objects would set off the cycle collector again and again, and messages form no cycle."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
