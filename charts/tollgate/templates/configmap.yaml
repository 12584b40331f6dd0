{{- with .Values.rules.files -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "tollgate.metadata" (dict "root" $ "suffix" "-rules") | nindent 2 }}
data:
  {{- toYaml . | nindent 2 }}
{{- end }}
