groups:
  - name: ssqp
    rules:
      - alert: SsqpDown
        expr: up{job="ssqp"} == 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: The job does not answer. Read its log; exit code 3 means that its constraints conflict.

      - alert: SsqpInfeasible
        expr: ssqp_feasible == 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: The published model violates a constraint. GET /constraints shows which.

      - alert: SsqpSuspect
        expr: ssqp_suspect == 1
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: The model fails its check on a sample of its own rows. GET /health says what to try.

      - alert: SsqpCheckpointOld
        expr: ssqp_checkpoint_age_seconds > 300
        for: 1m
        labels: {severity: page}
        annotations:
          summary: Five minutes of work are unsaved. GET /health gives the reason.

      # In seconds of work at the present rate, so that one threshold suits any stream. With no rate it is infinite.
      - alert: SsqpLagging
        expr: ssqp_lag_records / (rate(ssqp_rows_total[5m]) + rate(ssqp_rejected_rows_total[5m])) > 60
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: The model is over a minute behind its source. Add workers and partitions.

      - alert: SsqpDegraded
        expr: ssqp_healthy == 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: The source, a sink, the state or a worker is in trouble. GET /health names the part.

      # Raise this for a source that is often quiet for longer.
      - alert: SsqpNoGoodRows
        expr: ssqp_last_good_row_age_seconds > 900
        labels: {severity: ticket}
        annotations:
          summary: Nothing has been learnt for 15 minutes. The source is silent, or its rows are rejected or filtered out.

      - alert: SsqpRejectingRows
        expr: rate(ssqp_rejected_rows_total[10m]) > 0.1 * rate(ssqp_rows_total[10m])
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Many rows cannot be used. GET /model gives the reasons.

      - alert: SsqpFilterFault
        # The keys whose last fault is not the one that they had ten minutes ago.
        expr: >
          (ssqp_last_fault_timestamp_seconds
            unless ssqp_last_fault_timestamp_seconds == ssqp_last_fault_timestamp_seconds offset 10m)
          and ignoring (key) increase(ssqp_faults_total[10m]) > 0
        labels: {severity: page}
        annotations:
          summary: >
            No weights fit the readings of the filter {{ $labels.key }} at {{ $value | humanizeTimestamp }}.
            The system or a sensor has changed.
