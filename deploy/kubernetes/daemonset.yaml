apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: saip-edge
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: saip-edge }
  minReadySeconds: 10
  updateStrategy:
    type: RollingUpdate
    # Two daemons cannot share a node's state or its port.
    rollingUpdate: { maxUnavailable: 1, maxSurge: 0 }
  template:
    metadata:
      labels: { app.kubernetes.io/name: saip-edge }
    spec:
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      nodeSelector: { kubernetes.io/os: linux }
      # Longer than timeouts.drain.
      terminationGracePeriodSeconds: 35
      containers:
        - name: saip-edge
          image: saip-edge
          command: [saip-edge, run, --config, /etc/saip-edge/edge.toml, --log-format, json]
          ports:
            - { name: http, containerPort: 8080 }
            - { name: metrics, containerPort: 9464 }
          securityContext:
            # Kubernetes gives added capabilities only to root. The daemon drops them once it has started.
            runAsUser: 0
            runAsGroup: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [BPF, PERFMON] }
            seccompProfile: { type: RuntimeDefault }
          resources:
            requests: { cpu: "2", memory: 512Mi }
            limits: { memory: 1536Mi }
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 2
          volumeMounts:
            - { name: config, mountPath: /etc/saip-edge, readOnly: true }
            - { name: password, mountPath: /etc/saip-store, readOnly: true }
            - { name: state, mountPath: /var/lib/saip-edge }
      volumes:
        - name: config
          configMap: { name: saip-edge }
        - name: password
          secret: { secretName: saip-store, defaultMode: 256 }
        - name: state
          hostPath: { path: /var/lib/saip-edge, type: DirectoryOrCreate }
