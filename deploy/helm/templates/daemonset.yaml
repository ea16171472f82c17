{{- $capabilities := list "BPF" "PERFMON" }}
{{- if .Values.xdp.interfaces }}{{ $capabilities = append $capabilities "NET_ADMIN" }}{{ end }}
{{- if .Values.lowPorts }}{{ $capabilities = append $capabilities "NET_BIND_SERVICE" }}{{ end }}
{{- $config := fromToml .Values.config }}
{{- $fixed := pick $config "admin" "apertoid" "backend" "directories" "fleet" "kernel" "registry" "replay" "workers" }}
{{- $low := list }}
{{- range $config.listen }}
{{- if lt (toString .address | splitList ":" | last | atoi) 1024 }}{{ $low = append $low .address }}{{ end }}
{{- end }}
{{- if and $low (not .Values.lowPorts) }}{{ fail (printf "the listener on %v needs lowPorts=true" (first $low)) }}{{ end }}
{{- $password := include "saip-edge.passwordSecret" . -}}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ .Release.Name }}
spec:
  selector:
    matchLabels: {{ include "saip-edge.selector" . }}
  minReadySeconds: 10
  updateStrategy:
    type: RollingUpdate
    # Two daemons cannot share a node's state or its port.
    rollingUpdate: { maxUnavailable: 1, maxSurge: 0 }
  template:
    metadata:
      labels: {{ include "saip-edge.selector" . }}
      annotations:
        # The daemon reloads most of its configuration. Only a new pod can apply these parts.
        saip-edge/fixed: {{ list $fixed $low .Values.xdp .Values.store.enabled .Values.store.urls | toJson | sha256sum | quote }}
    spec:
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      initContainers:
        # The kubelet makes the folder readable by everyone, and the Debian package leaves it to another user.
        # The lock keeps this from a folder that a daemon is using.
        - name: own-state
          image: {{ include "saip-edge.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          workingDir: /var/lib/saip-edge
          command: [flock, --verbose, --nonblock, lock, sh, -c, "chown -R 0:0 . && chmod 700 ."]
          securityContext:
            {{- include "saip-edge.securityContext" (list "CHOWN" "DAC_OVERRIDE") | nindent 12 }}
          volumeMounts: [{ name: state, mountPath: /var/lib/saip-edge }]
      containers:
        - name: saip-edge
          image: {{ include "saip-edge.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [saip-edge, run, --config, /etc/saip-edge/edge.toml, --log-format, json]
          ports:
            - { name: metrics, containerPort: {{ .Values.adminPort }} }
          securityContext:
            {{- include "saip-edge.securityContext" $capabilities | nindent 12 }}
          resources: {{ toJson .Values.resources }}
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
            - { name: state, mountPath: /var/lib/saip-edge }
            {{- if $password }}
            - { name: password, mountPath: /etc/saip-store, readOnly: true }
            {{- end }}
            {{- range .Values.extraVolumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - name: config
          configMap: { name: {{ .Release.Name }} }
        - name: state
          hostPath: { path: /var/lib/saip-edge, type: DirectoryOrCreate }
        {{- with $password }}
        - name: password
          secret: { secretName: {{ quote . }}, defaultMode: 256 }
        {{- end }}
        {{- range .Values.extraVolumes }}
        - {{ toJson . }}
        {{- end }}
