# One Valkey. While it restarts, signed requests get 503; docs/operators/fleet.md has Sentinel and Cluster.
apiVersion: v1
kind: Service
metadata:
  name: saip-store
spec:
  selector: { app.kubernetes.io/name: saip-store }
  ports: [{ name: valkey, port: 6379 }]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: saip-store
spec:
  serviceName: saip-store
  selector:
    matchLabels: { app.kubernetes.io/name: saip-store }
  template:
    metadata:
      labels: { app.kubernetes.io/name: saip-store }
    spec:
      automountServiceAccountToken: false
      securityContext: { runAsNonRoot: true, runAsUser: 999, fsGroup: 999, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: valkey
          image: docker.io/valkey/valkey:8
          command: [valkey-server, --dir, /data, --appendonly, "yes", --save, "", --requirepass, $(PASSWORD)]
          args: [--maxmemory, 1gb, --maxmemory-policy, noeviction]
          env:
            - name: PASSWORD
              valueFrom:
                secretKeyRef: { name: saip-store, key: password }
          ports: [{ name: valkey, containerPort: 6379 }]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          readinessProbe:
            tcpSocket: { port: valkey }
          volumeMounts: [{ name: data, mountPath: /data }]
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 8Gi }
