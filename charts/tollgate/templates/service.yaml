apiVersion: v1
kind: Service
metadata:
  {{- include "tollgate.metadata" (dict "root" .) | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- /* A clusterIP cannot change. Given none, the API server keeps what the Service has, even None. */}}
  selector:
    {{- include "tollgate.selector" . | nindent 4 }}
  ports:
    {{- range include "tollgate.ports" . | splitList " " }}
    - name: {{ . }}
      port: {{ get $.Values.ports . | int }}
      targetPort: {{ . }}
      appProtocol: {{ eq . "grpc" | ternary "grpc" "http" }}
    {{- end }}
