{{- $name := include "saip-edge.ownStore" . }}
{{- if $name }}
{{- if not .Values.store.passwordSecret -}}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
data:
  # An upgrade keeps the one that is there.
  password: {{ lookup "v1" "Secret" .Release.Namespace $name | dig "data" "password" (randAlphaNum 48 | b64enc) | quote }}
---
{{- end }}
# One Valkey. While it restarts, signed requests get 503.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
spec:
  selector: {{ include "saip-edge.storeSelector" . }}
  ports: [{ name: valkey, port: 6379 }]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
spec:
  serviceName: {{ $name }}
  selector:
    matchLabels: {{ include "saip-edge.storeSelector" . }}
  template:
    metadata:
      labels: {{ include "saip-edge.storeSelector" . }}
    spec:
      automountServiceAccountToken: false
      securityContext: { runAsNonRoot: true, runAsUser: 999, fsGroup: 999, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: valkey
          image: {{ .Values.store.image | quote }}
          command: [valkey-server, --dir, /data, --appendonly, "yes", --save, "", --requirepass, $(PASSWORD)]
          args: [--maxmemory, {{ .Values.store.maxMemory | quote }}, --maxmemory-policy, noeviction]
          env:
            - name: PASSWORD
              valueFrom:
                secretKeyRef: { name: {{ include "saip-edge.passwordSecret" . | quote }}, key: password }
          ports: [{ name: valkey, containerPort: 6379 }]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          resources: {{ toJson .Values.store.resources }}
          readinessProbe:
            tcpSocket: { port: valkey }
          volumeMounts: [{ name: data, mountPath: /data }]
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: {{ .Values.store.storage }} }
{{- end }}
