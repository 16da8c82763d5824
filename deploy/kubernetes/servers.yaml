# Three tunnel servers. docs/kubernetes.md says how to make the Secret, and what to change.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: midaslink
spec:
  serviceName: midaslink
  replicas: 3  # each needs a Service in addresses.yaml
  podManagementPolicy: Parallel
  minReadySeconds: 10  # for the load balancer to find a new pod before the next one goes
  selector:
    matchLabels: {app.kubernetes.io/name: midaslink}
  template:
    metadata:
      labels: {app.kubernetes.io/name: midaslink}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9100"
        prometheus.io/path: /metrics
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Closing waits at most 4 s, two deadlines and two round trips for a client that is silent.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001  # owns the key file
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: midaslink}
      containers:
        - name: server
          image: midaslink:local  # deploy/Dockerfile builds it
          args:
            - tunnel
            - server
            - udp://:9000
            - --key-file=/etc/midaslink/key
            - --forward=receiver:5001  # your own program
            - --max-sessions=20
            - --max-memory=256MiB
            - --metrics=:9100
          ports:
            - {name: tunnel, containerPort: 9000, protocol: UDP}
            - {name: metrics, containerPort: 9100, protocol: TCP}
          # A server gives its event loop 2 s to answer a probe, so the timeouts are longer.
          startupProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 2
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 3
          # A server uses one core at most. A CPU limit would pause it for longer than a deadline
          # can spare, so there is none.
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: key, mountPath: /etc/midaslink, readOnly: true}
      volumes:
        - name: key
          secret:
            secretName: midaslink
            defaultMode: 0440
---
# Nodes are drained one server at a time, so that its clients have another to go to.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: midaslink
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: midaslink}
