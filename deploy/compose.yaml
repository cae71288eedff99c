# Kafka, a Ray head and worker, the service and Prometheus, with a simulated plant feeding the topic.
# Set RAY_AUTH_TOKEN and SSQP_TOKEN first. Only the live page and Prometheus are published, on loopback.

x-node: &node
  image: ssqp-stream:local
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  read_only: true
  tmpfs: [/tmp]
  restart: unless-stopped
  shm_size: 512m
  environment:
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it to a random secret}
    SSQP_TOKEN: ${SSQP_TOKEN:?set it to another random secret}

services:
  kafka:
    image: apache/kafka:3.9.1
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_NUM_PARTITIONS: "2"
      KAFKA_LOG_RETENTION_HOURS: "24"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:9092 --create --if-not-exists --topic readings
      interval: 15s
      timeout: 30s
      retries: 10

  plant:
    <<: *node
    command: ssqp feed sim://plant?rows=1000000000 kafka://kafka:9092/readings --rate 500
    depends_on:
      kafka: {condition: service_healthy}

  ray-head:
    <<: *node
    command: ray start --head --port=6379 --num-cpus=0 --object-store-memory=200000000 --block
    healthcheck:
      test: ray health-check --address=127.0.0.1:6379
      interval: 10s
      timeout: 10s
      retries: 10

  ray-worker:
    <<: *node
    command: ray start --address=ray-head:6379 --num-cpus=2 --object-store-memory=200000000 --block
    depends_on:
      ray-head: {condition: service_healthy}

  service:
    <<: *node
    # A driver must be on a node. This one has no CPUs, so it gets no workers.
    command:
      - sh
      - -c
      - ray start --address=ray-head:6379 --num-cpus=0 --object-store-memory=200000000 && exec ssqp run /jobs/stream.toml
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["state:/state", "./jobs:/jobs:ro"]
    stop_grace_period: 60s
    depends_on:
      kafka: {condition: service_healthy}
      ray-head: {condition: service_healthy}

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    environment:
      SSQP_TOKEN: ${SSQP_TOKEN:?set it to another random secret}
    # Prometheus reads a token only from a file.
    entrypoint: [sh, -c]
    command:
      - printf %s "$$SSQP_TOKEN" > /tmp/ssqp-token && exec prometheus --config.file=/etc/prometheus/prometheus.yml --storage.tsdb.path=/prometheus
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus

volumes:
  kafka:
  prometheus:
  state:
