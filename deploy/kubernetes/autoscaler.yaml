# Needs an adapter that serves Prometheus's metrics as external ones: see docs/reference/operations.md.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: headrace-executor
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: headrace-executor }
  # With none, actions would fail after the gateway's unmatched_grace.
  minReplicas: 1
  maxReplicas: 50
  metrics:
    - type: External
      external:
        metric:
          name: headrace_queue_backlog_jobs
          selector:
            matchLabels: { queue: default }
        # An executor's slots.
        target: { type: AverageValue, averageValue: "8" }
  behavior:
    scaleDown: { stabilizationWindowSeconds: 600 }
