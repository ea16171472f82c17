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
      # Longer than timeouts.unready and timeouts.drain together.
      terminationGracePeriodSeconds: 45
      initContainers:
        # The kubelet makes the folder readable by everyone, and the Debian package leaves it to another user.
        # The lock keeps this from a folder that a daemon is using.
        - name: own-state
          image: saip-edge
          imagePullPolicy: IfNotPresent
          workingDir: /var/lib/saip-edge
          command: [flock, --verbose, --nonblock, lock, sh, -c, "chown -R 0:0 . && chmod 700 ."]
          securityContext:
            runAsUser: 0
            runAsGroup: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [CHOWN, DAC_OVERRIDE] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts: [{ name: state, mountPath: /var/lib/saip-edge }]
      containers:
        - name: saip-edge
          image: saip-edge
          imagePullPolicy: IfNotPresent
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
            # A port below 1024 also needs NET_BIND_SERVICE.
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
