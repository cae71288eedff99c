# From the project's root: docker build -f deploy/Dockerfile -t ssqp-stream:local .
FROM python:3.11-slim

# Kernels are compiled for this processor, and not for the builder's. "x86-64-v3" is faster where all nodes have AVX2.
ARG CPU=generic
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR=/var/cache/ssqp
ENV RAY_USAGE_STATS_ENABLED=0 RAY_ROTATION_MAX_BYTES=4194304 RAY_ROTATION_BACKUP_COUNT=1 RAY_worker_niceness=0

COPY . /src
RUN pip install --no-cache-dir "/src[kafka,registry,avro,delta,audio,cluster]"

# A Ray head that finds no such file in its home asks the cloud metadata services where it is running.
RUN useradd --create-home --uid 10001 ssqp \
    && echo '{}' > /home/ssqp/ray_bootstrap_config.yaml \
    && install -d -o ssqp /state /var/cache/ssqp
COPY deploy/jobs /jobs

USER 10001
WORKDIR /state
RUN ssqp compile

EXPOSE 8080
CMD ["ssqp", "run", "/jobs/demo.toml"]
