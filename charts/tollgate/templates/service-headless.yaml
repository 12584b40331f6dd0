{{- if .Values.service.headless -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "tollgate.metadata" (dict "root" . "name" (include "tollgate.headlessName" .)) | nindent 2 }}
spec:
  clusterIP: None
  selector:
    {{- include "tollgate.selector" . | nindent 4 }}
  {{- /* With the HTTP port or the other Service's annotations, each pod would be scraped twice. */}}
  ports:
    - {name: grpc, port: {{ int .Values.ports.grpc }}, targetPort: grpc, appProtocol: grpc}
{{- end }}
