{{- define "saip-edge.selector" -}}
{ app.kubernetes.io/name: saip-edge, app.kubernetes.io/instance: {{ .Release.Name | quote }} }
{{- end }}

{{- define "saip-edge.storeSelector" -}}
{ app.kubernetes.io/name: saip-store, app.kubernetes.io/instance: {{ .Release.Name | quote }} }
{{- end }}

{{- define "saip-edge.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Empty unless the chart runs the store. */}}
{{- define "saip-edge.ownStore" -}}
{{ if and .Values.store.enabled (not .Values.store.urls) }}{{ .Release.Name }}-store{{ end }}
{{- end }}

{{/* Empty if there is no password. */}}
{{- define "saip-edge.passwordSecret" -}}
{{ if .Values.store.enabled }}{{ .Values.store.passwordSecret | default (include "saip-edge.ownStore" .) }}{{ end }}
{{- end }}

{{/* Kubernetes gives added capabilities only to root. It takes the list of those. */}}
{{- define "saip-edge.securityContext" -}}
runAsUser: 0
runAsGroup: 0
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: { drop: [ALL], add: {{ toJson . }} }
seccompProfile: { type: RuntimeDefault }
{{- end }}
