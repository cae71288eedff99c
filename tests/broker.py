"""A Kafka-protocol broker for tests and benchmarks. SSQP_TEST_KAFKA=host:port points them at another."""

import importlib.util
import json
import os
import socket
import subprocess
import uuid
from pathlib import Path

import confluent_kafka as kafka
from confluent_kafka import admin

from tests.support import eventually, free_port


class Broker:
    def __init__(self, folder, servers=None):
        servers = servers or os.environ.get("SSQP_TEST_KAFKA")
        self.own, self.servers = not servers, servers or f"127.0.0.1:{free_port()}"
        self._folder, self._process = folder, None

    @staticmethod
    def binary():
        spec = importlib.util.find_spec("noida_db")
        return spec and Path(spec.origin).with_name("noida-db")

    def start(self):
        if self.own:
            port = self.servers.split(":")[1]
            options = ["--only", "kafka", "--host", "127.0.0.1", "--kafka-port", port, "--data-dir", self._folder]
            self._process = subprocess.Popen(
                [self.binary(), "start", *options], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            eventually(lambda: listening(int(port)))
        return self

    def stop(self):
        if self._process:
            self._process.terminate()
            self._process.wait(30)

    def admin(self):
        return admin.AdminClient({"bootstrap.servers": self.servers, "log_level": 0})

    def topic(self, partitions=1, name=None):
        name, client = name or f"t-{uuid.uuid4().hex[:8]}", self.admin()
        client.create_topics([admin.NewTopic(name, partitions, 1)])[name].result(30)
        return name

    def uri(self, topic):
        return f"kafka://{self.servers}/{topic}"

    def send(self, topic, values, partitions=(0,), **options):
        producer = kafka.Producer(
            {"bootstrap.servers": self.servers, "log_level": 0, "queue.buffering.max.messages": 2_000_000}
        )
        for index, value in enumerate(values):
            value = json.dumps(value) if isinstance(value, dict) else value
            producer.produce(topic, value, partition=partitions[index % len(partitions)], **options)
        assert producer.flush(60) == 0

    def read(self, topic):
        consumer = kafka.Consumer({"bootstrap.servers": self.servers, "group.id": "test", "enable.partition.eof": True})
        consumer.assign([kafka.TopicPartition(topic, 0, kafka.OFFSET_BEGINNING)])
        records = []
        while not (message := consumer.poll(30)).error():
            records.append(json.loads(message.value()))
        consumer.close()
        return records


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
