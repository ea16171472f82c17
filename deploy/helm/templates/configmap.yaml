{{- $config := fromToml .Values.config }}
{{- with $config.Error }}{{ fail (printf "`config` is not TOML: %s" .) }}{{ end }}
{{- $own := dict "state_dir" "/var/lib/saip-edge" "admin" (dict "http" (printf "[::]:%v" .Values.adminPort)) }}
{{- with .Values.xdp.interfaces }}{{ $_ := set $own "kernel" (dict "interfaces" .) }}{{ end }}
{{- if .Values.store.enabled }}
{{- $url := printf "redis://%s.%s.svc.cluster.local:6379" (include "saip-edge.ownStore" .) .Release.Namespace }}
{{- $fleet := dict "redis" (.Values.store.urls | default (list $url)) }}
{{- if include "saip-edge.passwordSecret" . }}{{ $_ := set $fleet "password_file" "/etc/saip-store/password" }}{{ end }}
{{- $_ := set $own "fleet" $fleet }}
{{- end -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}
data:
  edge.toml: |
    {{- mergeOverwrite $config $own | toToml | nindent 4 }}
