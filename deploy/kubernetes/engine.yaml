apiVersion: v1
kind: Service
metadata:
  name: headrace-engine
spec:
  clusterIP: None
  # The nodes must find each other before any of them is ready.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: headrace-engine }
  ports:
    - { name: engine, port: 7420 }
    - { name: http, port: 7421 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: headrace-engine
spec:
  serviceName: headrace-engine
  replicas: 3
  # A pod's number is its node's, and those start at 1.
  ordinals: { start: 1 }
  # The cluster is founded only once all three have met.
  podManagementPolicy: Parallel
  minReadySeconds: 15
  selector:
    matchLabels: { app.kubernetes.io/name: headrace-engine }
  template:
    metadata:
      labels: { app.kubernetes.io/name: headrace-engine }
    spec:
      automountServiceAccountToken: false
      # The Services would otherwise set variables that start with HEADRACE_.
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, fsGroup: 7420 }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app.kubernetes.io/name: headrace-engine }
      containers:
        - name: engine
          image: headrace
          args:
            - engine
            - --json
            - --config=/etc/headrace/engine.toml
            - --listen=0.0.0.0:7420
            - --http=0.0.0.0:7421
            - --node=$(NODE)
            - --peer=1=headrace-engine-1.headrace-engine:7420
            - --peer=2=headrace-engine-2.headrace-engine:7420
            - --peer=3=headrace-engine-3.headrace-engine:7420
          env:
            - name: NODE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
          ports:
            - { name: engine, containerPort: 7420 }
            - { name: http, containerPort: 7421 }
          # A long log takes a while to read.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          resources:
            requests: { cpu: "2", memory: 12Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: config, mountPath: /etc/headrace }
            - { name: tokens, mountPath: /run/tokens }
      volumes:
        - { name: config, configMap: { name: headrace-config } }
        - { name: tokens, secret: { secretName: headrace-tokens } }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 50Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: headrace-engine
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: headrace-engine }
