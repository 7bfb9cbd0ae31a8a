# Each alert fires for the series that deserves it, and for no other: promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="headrace", instance="bad"}', values: 0x40 }
      - { series: 'up{job="headrace", instance="good"}', values: 1x40 }
    alert_rule_test:
      - alertname: HeadraceDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical, job: headrace, instance: bad }
            exp_annotations: { summary: "bad cannot be scraped." }
  - interval: 1m
    input_series:
      - { series: 'headrace_ready{instance="bad"}', values: 0x40 }
      - { series: 'headrace_ready{instance="good"}', values: 1x40 }
    alert_rule_test:
      - alertname: HeadraceNotReady
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad }
            exp_annotations: { summary: "bad is not ready; its /readyz gives the cause." }
  - interval: 1m
    input_series:
      - { series: 'headrace_engine_disk_full{instance="bad"}', values: 1x40 }
      - { series: 'headrace_engine_disk_full{instance="good"}', values: 0x40 }
    alert_rule_test:
      - alertname: HeadraceDiskFull
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad }
            exp_annotations: { summary: "bad refuses new jobs until its disk has room." }
  - interval: 1m
    input_series:
      - { series: 'headrace_queue_oldest_pending_seconds{queue="bad"}', values: 0+60x40 }
      - { series: 'headrace_queue_paused{queue="bad"}', values: 0x40 }
      - { series: 'headrace_queue_claims_total{queue="bad"}', values: 7x40 }
      - { series: 'headrace_queue_oldest_pending_seconds{queue="paused"}', values: 0+60x40 }
      - { series: 'headrace_queue_paused{queue="paused"}', values: 1x40 }
      - { series: 'headrace_queue_claims_total{queue="paused"}', values: 7x40 }
      - { series: 'headrace_queue_oldest_pending_seconds{queue="moving"}', values: 0+60x40 }
      - { series: 'headrace_queue_paused{queue="moving"}', values: 0x40 }
      - { series: 'headrace_queue_claims_total{queue="moving"}', values: 0+5x40 }
    alert_rule_test:
      - alertname: HeadraceQueueStalled
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical, queue: bad }
            exp_annotations: { summary: "No worker takes the pending jobs of bad; a job's page says why." }
  - interval: 1m
    input_series:
      - { series: 'headrace_queue_wait_seconds_total{queue="bad"}', values: 0+4000x40 }
      - { series: 'headrace_queue_claims_total{queue="bad"}', values: 0+10x40 }
      - { series: 'headrace_queue_wait_seconds_total{queue="good"}', values: 0+40x40 }
      - { series: 'headrace_queue_claims_total{queue="good"}', values: 0+10x40 }
    alert_rule_test:
      - alertname: HeadraceQueueSlow
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, queue: bad }
            exp_annotations: { summary: "Jobs of bad wait over 5 minutes for a worker; add workers." }
  - interval: 1m
    input_series:
      - { series: 'headrace_queue_finished_jobs_total{queue="bad", state="failed"}', values: 0+30x40 }
      - { series: 'headrace_queue_finished_jobs_total{queue="bad", state="completed"}', values: 0+100x40 }
      - { series: 'headrace_queue_finished_jobs_total{queue="good", state="failed"}', values: 0+20x40 }
      - { series: 'headrace_queue_finished_jobs_total{queue="good", state="completed"}', values: 0+100x40 }
    alert_rule_test:
      - alertname: HeadraceJobsFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, queue: bad }
            exp_annotations: { summary: "Over a fifth of the jobs of bad fail." }
  - interval: 1m
    input_series:
      - { series: 'headrace_schedules{state="failing"}', values: 1x40 }
    alert_rule_test:
      - alertname: HeadraceScheduleRefused
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "A schedule's last tick was refused; `headrace schedule list` gives the cause." }
  - interval: 1m
    input_series:
      - { series: 'headrace_engine_sync_seconds_total{instance="bad"}', values: 0+30x40 }
      - { series: 'headrace_engine_syncs_total{instance="bad"}', values: 0+100x40 }
      - { series: 'headrace_engine_sync_seconds_total{instance="good"}', values: 0+1x40 }
      - { series: 'headrace_engine_syncs_total{instance="good"}', values: 0+100x40 }
    alert_rule_test:
      - alertname: HeadraceSlowDisk
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations: { summary: "A sync takes bad over 50 ms, and every write waits for one." }
  - interval: 1m
    input_series:
      - { series: 'headrace_store_refusals_total{instance="bad"}', values: 0x25 1x15 }
      - { series: 'headrace_store_refusals_total{instance="good"}', values: 0x5 7x35 }
    alert_rule_test:
      - alertname: HeadraceStoreFull
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations: { summary: "bad refuses writes for lack of room; its log gives the cause." }
  - interval: 1m
    input_series:
      - { series: 'headrace_store_waiting_actions{instance="bad"}', values: 1x40 }
      - { series: 'headrace_store_waiting_actions{instance="good"}', values: 0x28 1x1 0x10 }
    alert_rule_test:
      - alertname: HeadraceStoreNearlyHeld
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations: { summary: "Live inputs fill the store of bad; raise gateway.max_store_size." }
  - interval: 1m
    input_series:
      - { series: 'headrace_executor_attempts_total{instance="bad", outcome="retried"}', values: 0+30x40 }
      - { series: 'headrace_executor_attempts_total{instance="bad", outcome="completed"}', values: 0+100x40 }
      - { series: 'headrace_executor_attempts_total{instance="good", outcome="retried"}', values: 0+1x40 }
      - { series: 'headrace_executor_attempts_total{instance="good", outcome="completed"}', values: 0+100x40 }
    alert_rule_test:
      - alertname: HeadraceExecutorFaulty
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations: { summary: "Faults of bad spoil over a tenth of its attempts; see its log." }
