apiVersion: v1
kind: Service
metadata:
  name: headrace-gateway
spec:
  selector: { app.kubernetes.io/name: headrace-gateway }
  ports:
    - { name: grpc, port: 8980 }
    - { name: http, port: 7421 }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: headrace-gateway
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/name: headrace-gateway }
  template:
    metadata:
      labels: { app.kubernetes.io/name: headrace-gateway }
    spec:
      # For a role, name its account in serviceAccountName, and drop the volume s3 and its mount.
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, fsGroup: 7420 }
      containers:
        - name: gateway
          image: headrace
          args:
            - gateway
            - --json
            - --config=/etc/headrace/gateway.toml
            - --engine=headrace-engine-1.headrace-engine:7420,headrace-engine-2.headrace-engine:7420,headrace-engine-3.headrace-engine:7420
            - --token-file=/run/tokens/gateway
            - --grpc=0.0.0.0:8980
            - --http=0.0.0.0:7421
          ports:
            - { name: grpc, containerPort: 8980 }
            - { name: http, containerPort: 7421 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          # Not /readyz: the cache goes on while the engine is away.
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          resources:
            requests: { cpu: "2", memory: 2Gi, ephemeral-storage: 50Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: config, mountPath: /etc/headrace }
            - { name: tokens, mountPath: /run/tokens }
            - { name: s3, mountPath: /run/s3 }
      volumes:
        - { name: data, emptyDir: {} }
        - { name: config, configMap: { name: headrace-config } }
        - { name: s3, secret: { secretName: headrace-s3 } }
        - name: tokens
          secret:
            secretName: headrace-tokens
            items:
              - { key: admin, path: admin }
              - { key: builds, path: builds }
              - { key: executor, path: executor }
              - { key: gateway, path: gateway }
              - { key: monitor, path: monitor }
