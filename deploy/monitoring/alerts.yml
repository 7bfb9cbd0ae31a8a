# Prometheus alert rules. Engines of one cluster report the same queues, hence the `max by`.
groups:
  - name: headrace
    rules:
      - alert: HeadraceDown
        expr: up{job="headrace"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      - alert: HeadraceNotReady
        expr: headrace_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is not ready; its /readyz gives the cause."

      - alert: HeadraceDiskFull
        expr: headrace_engine_disk_full == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses new jobs until its disk has room."

      - alert: HeadraceQueueStalled
        expr: |
          max by (queue) (headrace_queue_oldest_pending_seconds) > 300
            and max by (queue) (headrace_queue_paused) == 0
            and max by (queue) (rate(headrace_queue_claims_total[5m])) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "No worker takes the pending jobs of {{ $labels.queue }}; a job's page says why."

      - alert: HeadraceQueueSlow
        expr: |
          max by (queue) (rate(headrace_queue_wait_seconds_total[10m]))
            / max by (queue) (rate(headrace_queue_claims_total[10m])) > 300
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Jobs of {{ $labels.queue }} wait over 5 minutes for a worker; add workers."

      - alert: HeadraceJobsFailing
        expr: |
          max by (queue) (rate(headrace_queue_finished_jobs_total{state="failed"}[10m]))
            > 0.25 * max by (queue) (rate(headrace_queue_finished_jobs_total{state="completed"}[10m]))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Over a fifth of the jobs of {{ $labels.queue }} fail."

      - alert: HeadraceScheduleRefused
        expr: max(headrace_schedules{state="failing"}) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "A schedule's last tick was refused; `headrace schedule list` gives the cause."

      - alert: HeadraceSlowDisk
        expr: rate(headrace_engine_sync_seconds_total[5m]) / rate(headrace_engine_syncs_total[5m]) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A sync takes {{ $labels.instance }} over 50 ms, and every write waits for one."

      # The held share says little: a gateway keeps it under three quarters by making actions wait.
      - alert: HeadraceStoreNearlyHeld
        expr: headrace_store_waiting_actions > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Live inputs fill the store of {{ $labels.instance }}; raise gateway.max_store_size."

      - alert: HeadraceStoreFull
        expr: increase(headrace_store_refusals_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refuses writes for lack of room; its log gives the cause."

      - alert: HeadraceExecutorFaulty
        expr: |
          sum by (instance) (rate(headrace_executor_attempts_total{outcome="retried"}[10m]))
            / sum by (instance) (rate(headrace_executor_attempts_total[10m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Faults of {{ $labels.instance }} spoil over a tenth of its attempts; see its log."
