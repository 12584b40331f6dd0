{{- if .Values.dashboard.enabled -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "tollgate.metadata" (dict "root" . "suffix" "-dashboard" "labels" .Values.dashboard.labels) | nindent 2 }}
data:
  tollgate.json: |
    {{- include "tollgate.monitoringFile" (list . "dashboard.json") | trim | nindent 4 }}
{{- end }}
