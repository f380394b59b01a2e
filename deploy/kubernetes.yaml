# Three nodes, named after their pods. Each needs a Secret of its name; see docs/deployment.md.

apiVersion: v1
kind: Service
metadata:
  name: dsm
  labels: { app.kubernetes.io/name: dsm }
spec:
  clusterIP: None
  # No node is ready until it has found the others.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: dsm }
  ports:
    - { name: quic, port: 7400, protocol: UDP }
    # `kubectl apply` confuses two ports that have one number, even if their protocols differ.
    - { name: monitoring, port: 7401, protocol: TCP }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dsm
  labels: { app.kubernetes.io/name: dsm }
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: dsm }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dsm
  labels: { app.kubernetes.io/name: dsm }
spec:
  serviceName: dsm
  # Changing this changes no membership: that takes `dsm member`.
  replicas: 3
  # A cluster forms only when all of its nodes run, so none may wait for another to be ready.
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector:
    matchLabels: { app.kubernetes.io/name: dsm }
  template:
    metadata:
      labels: { app.kubernetes.io/name: dsm }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        # Lets the node read its Secret and write to its volume.
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app.kubernetes.io/name: dsm }
      containers:
        - name: dsm
          image: registry.example/dsm:0.1.1
          args: [node, --config, "/etc/dsm/$(POD_NAME)/node.toml", --log-format, json]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
          ports:
            - { name: quic, containerPort: 7400, protocol: UDP }
            - { name: monitoring, containerPort: 7401, protocol: TCP }
          # A node reads all of its data before it serves.
          startupProbe:
            httpGet: { path: /health, port: monitoring }
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: { path: /health, port: monitoring }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /ready, port: monitoring }
            periodSeconds: 2
            timeoutSeconds: 2
          # 1.25 times the default `resident_bytes` of 4 GiB, and room for the rest. A CPU limit would stall heartbeats.
          resources:
            requests: { cpu: "1", memory: 6Gi }
            limits: { memory: 6Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          # Not through subPath, which would hide rotated certificates from the node.
          volumeMounts:
            - { name: data, mountPath: /var/lib/dsm }
            - { name: dsm-0, mountPath: /etc/dsm/dsm-0, readOnly: true }
            - { name: dsm-1, mountPath: /etc/dsm/dsm-1, readOnly: true }
            - { name: dsm-2, mountPath: /etc/dsm/dsm-2, readOnly: true }
      volumes:
        # 288 is mode 0440.
        - { name: dsm-0, secret: { secretName: dsm-0, defaultMode: 288 } }
        - { name: dsm-1, secret: { secretName: dsm-1, defaultMode: 288 } }
        - { name: dsm-2, secret: { secretName: dsm-2, defaultMode: 288 } }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
