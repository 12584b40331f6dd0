{{- with .Values.redis.url -}}
apiVersion: v1
kind: Secret
metadata:
  {{- include "tollgate.metadata" (dict "root" $ "suffix" "-redis-url") | nindent 2 }}
data:
  {{ quote $.Values.redis.urlSecret.key }}: {{ b64enc . | quote }}
{{- end }}
