apiVersion: apps/v1
kind: Deployment
metadata:
  name: headrace-executor
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: headrace-executor }
  template:
    metadata:
      labels: { app.kubernetes.io/name: headrace-executor }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 330
      containers:
        - name: executor
          image: headrace-executor
          args:
            - executor
            - --json
            - --config=/etc/headrace/executor.toml
            - --engine=headrace-engine-1.headrace-engine:7420,headrace-engine-2.headrace-engine:7420,headrace-engine-3.headrace-engine:7420
            - --cas=grpc://headrace-gateway:8980
            - --token-file=/run/tokens/executor
            - --http=0.0.0.0:7421
            - --slots=8
          ports:
            - { name: http, containerPort: 7421 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 10
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 10
          # It offers the cores and memory of its limits.
          resources:
            requests: { ephemeral-storage: 50Gi }
            limits: { cpu: "8", memory: 16Gi }
          # For each action's namespaces and cgroup, and to clear the kubelet's memory.oom.group,
          # under which one action's OOM kills the whole container. Actions get no privilege.
          securityContext: { privileged: true }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: config, mountPath: /etc/headrace }
            - { name: tokens, mountPath: /run/tokens }
      volumes:
        - { name: data, emptyDir: {} }
        - { name: config, configMap: { name: headrace-config } }
        - name: tokens
          secret:
            secretName: headrace-tokens
            defaultMode: 0400
            items:
              - { key: executor, path: executor }
              - { key: monitor, path: monitor }
