# Alert rules for Prometheus. They expect every gateway to be scraped, under the job name nfsq.
groups:
  - name: nfsq
    rules:
      - alert: NfsqGatewayDown
        expr: up{job="nfsq"} == 0 or nfsq_gateway_serving == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The gateway {{ $labels.instance }} does not serve clients. Read its log.

      # These two are the warnings of `nfsq status`. Every gateway of a cluster has the same.
      - alert: NfsqCritical
        expr: max by (job, kind) (nfsq_health_warnings{severity="critical"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'Clients fail or wait, or data is damaged: {{ $labels.kind }}. `nfsq status` names the cause and the cure.'

      - alert: NfsqDegraded
        expr: max by (job, kind) (nfsq_health_warnings{severity="warning"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: 'The pool has less safety or room than it should: {{ $labels.kind }}. `nfsq status` names the cause and the cure.'

      # The rest need a history, which a gateway does not keep.
      - alert: NfsqClientsGetErrors
        expr: sum without (procedure) (increase(nfsq_nfs_errors_total{kind=~"failed|full"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Clients of {{ $labels.instance }} got errors of the kind "{{ $labels.kind }}". See `nfsq status` and the log.

      - alert: NfsqPoolFillsUp
        expr: predict_linear(nfsq_pool_free_bytes[6h], 24 * 3600) < nfsq_pool_reserved_bytes
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: At this rate the pool is full within a day. Run `nfsq add`.

      - alert: NfsqPartitionSlow
        expr: histogram_quantile(0.9, rate(nfsq_partition_call_duration_seconds_bucket[5m])) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: One in ten calls to {{ $labels.partition }} takes over 250 ms. Check that server.

      - alert: NfsqJobFailed
        expr: increase(nfsq_jobs_ended_total{state="failed", kind!="simulate"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: A {{ $labels.kind }} job has failed. `nfsq jobs` says why.
