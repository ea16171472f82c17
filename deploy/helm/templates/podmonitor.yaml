{{- if .Values.podMonitor.enabled -}}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ .Release.Name }}
  labels: {{ toJson .Values.podMonitor.labels }}
spec:
  # The supplied alert rules look for the job saip-edge.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{ include "saip-edge.selector" . }}
  podMetricsEndpoints: [{ port: metrics }]
{{- end }}
