"""Whether a partition is still the one that was read.

A topic that is deleted and made again has the same name and the same offsets, and not every broker gives topics an id.
So a position keeps a check on the first and on the last message read, which are compared with what is there now.
"""

import time
import zlib
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

from ssqp_connectors.kafka.client import Topic, kafka

_FETCH_SECONDS = 5.0
LOST = (kafka.KafkaError._AUTO_OFFSET_RESET, kafka.KafkaError.OFFSET_OUT_OF_RANGE)
_NO_SUCH_MESSAGE = (*LOST, kafka.KafkaError._PARTITION_EOF)


class Verdict(Enum):
    """What has become of a partition."""

    SAME = auto()
    RECREATED = auto()  # and nothing of the new one has been read
    OVERTAKEN = auto()  # recreated, and read on from the old one's offset before that was noticed
    TRUNCATED = auto()  # its last messages were dropped, as after an unclean election


def witness(message: Any) -> list[int]:
    check = zlib.crc32(message.value() or b"", zlib.crc32(message.key() or b"", message.timestamp()[1] & 0xFFFFFFFF))
    return [message.offset(), check]


class Identity:
    """Fetches single messages, through a client of its own."""

    def __init__(self, topic: Topic) -> None:
        self._topic = topic
        self._client: Any = None

    def _agree(self, witnesses: Mapping[int, list[int]]) -> dict[int, bool]:
        """By partition. A message that retention or compaction has removed says nothing, and is left out."""
        if not witnesses:
            return {}
        small = {"queued.min.messages": 1, "max.partition.fetch.bytes": 1 << 12}
        self._client = self._client or self._topic.consumer(**small)
        waiting = dict(witnesses)
        found = {}
        deadline = time.monotonic() + _FETCH_SECONDS
        self._client.assign([kafka.TopicPartition(self._topic.name, p, expected[0]) for p, expected in waiting.items()])
        try:
            while waiting:
                if (message := self._client.poll(max(0.0, deadline - time.monotonic()))) is None:
                    raise kafka.KafkaException(kafka.KafkaError(kafka.KafkaError._TIMED_OUT))
                if (error := message.error()) and error.code() not in _NO_SUCH_MESSAGE:
                    raise kafka.KafkaException(error)
                partition = message.partition()
                if awaited := waiting.pop(partition, None):
                    self._client.incremental_unassign([kafka.TopicPartition(self._topic.name, partition)])
                    if not error and message.offset() == awaited[0]:
                        found[partition] = witness(message) == awaited
        finally:
            self._client.unassign()
        return found

    def verdicts(self, offsets: Mapping[int, list[int]], marks: Mapping[int, tuple[int, int]]) -> dict[int, Verdict]:
        """For the partitions that have these lowest and highest offsets now."""
        positions = {p: offsets.get(p, [0, 0]) for p in marks}
        firsts, lasts = (
            self._agree(
                {p: at[k : k + 2] for p, at in positions.items() if at[k:] and marks[p][0] <= at[k] < marks[p][1]}
            )
            for k in (2, 4)
        )
        verdicts = {}
        for partition, at in positions.items():
            low, high = marks[partition]
            first = firsts.get(partition)
            last = lasts.get(partition)
            if first is False and last:
                verdicts[partition] = Verdict.OVERTAKEN
            elif first is not False and last is not False and at[0] <= high:
                verdicts[partition] = Verdict.SAME
            else:
                # A new topic begins at 0, so one that retention has taken past the first message read is the old one.
                old = first or (first is None and len(at) > 2 and low > at[2])
                verdicts[partition] = Verdict.TRUNCATED if old else Verdict.RECREATED
        return verdicts

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
