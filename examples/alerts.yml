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

      - alert: NfsqPartitionDown
        expr: nfsq_partition_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.partition }} does not answer {{ $labels.instance }}. `nfsq status` says why.'

      - alert: NfsqCatalogUnavailable
        expr: nfsq_catalog_up == 0 or nfsq_catalog_in_trouble == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Catalog {{ $labels.catalog }} on {{ $labels.home }} cannot be opened or written. `nfsq status` says why.

      - alert: NfsqJournalStuck
        expr: nfsq_journal_waiting_commits > 0 and rate(nfsq_journal_commits_total[2m]) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Changes to catalog {{ $labels.catalog }} on {{ $labels.home }} are not being written. Read the log of {{ $labels.instance }}.

      - alert: NfsqClientsGetErrors
        expr: sum without (procedure) (increase(nfsq_nfs_errors_total{kind=~"failed|full"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Clients of {{ $labels.instance }} get errors of the kind "{{ $labels.kind }}". See `nfsq status` and the log.

      - alert: NfsqShortOfCopies
        expr: nfsq_catalog_short_copies > 0 or nfsq_catalog_mirrors < ignoring (catalog, home) group_left nfsq_pool_copies
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Catalog {{ $labels.catalog }} on {{ $labels.home }} or its files lack copies. Bring back or add a partition.

      - alert: NfsqPartitionNearlyFull
        expr: nfsq_partition_free_bytes / nfsq_partition_capacity_bytes < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.partition }} is 90% full, and at 95% takes no new files. Run `nfsq rebalance` or `nfsq add`.'

      - alert: NfsqPoolFillsUp
        expr: predict_linear(nfsq_pool_free_bytes[6h], 24 * 3600) < nfsq_pool_reserved_bytes
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: At this rate the pool is full within a day. Run `nfsq add`.

      - alert: NfsqAllocationsUncovered
        expr: nfsq_pool_uncovered == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The partitions lack space that allocations are guaranteed. Add a partition, or shrink an allocation.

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

      - alert: NfsqPolicyFails
        expr: delta(nfsq_policy_failures[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A placement policy fails, and the default stands in. `nfsq policy show` says why.
