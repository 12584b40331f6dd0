{{- define "tollgate.fullname" -}}
{{- $name := contains .Chart.Name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) }}
{{- .Values.fullnameOverride | default $name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "tollgate.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ quote .Release.Name }}
{{- end }}

{{/* An object's name, namespace and labels. Takes root, and optionally a suffix and more labels. */}}
{{- define "tollgate.metadata" -}}
{{- $root := .root }}
{{- $labels := dict
  "app.kubernetes.io/managed-by" $root.Release.Service
  "helm.sh/chart" (printf "%s-%s" $root.Chart.Name $root.Chart.Version | replace "+" "_") -}}
name: {{ include "tollgate.fullname" $root }}{{ .suffix | default "" }}
namespace: {{ quote $root.Release.Namespace }}
labels:
  {{- merge (include "tollgate.selector" $root | fromYaml) $labels (.labels | default dict) | toYaml | nindent 2 }}
{{- end }}

{{/* The names of the ports that other pods can reach, with spaces between. */}}
{{- define "tollgate.ports" -}}
grpc http{{ if .Values.admin.tokenSecret.name }} admin{{ end }}
{{- end }}

{{- define "tollgate.args" -}}
- serve
- --grpc-addr=:{{ int .Values.ports.grpc }}
- --http-addr=:{{ int .Values.ports.http }}
- --drain-delay={{ int .Values.drainSeconds }}s
{{- if .Values.admin.tokenSecret.name }}
- --admin-addr=:{{ int .Values.ports.admin }}
- --admin-token-file=/etc/tollgate/admin/token
{{- else }}
- --admin-addr=127.0.0.1:{{ int .Values.ports.admin }}
{{- end }}
{{- if .Values.admin.readTokenSecret.name }}
- --admin-read-token-file=/etc/tollgate/admin-read/token
{{- end }}
{{- if or .Values.rules.files .Values.rules.existingConfigMap }}
- --rules=/etc/tollgate/rules
{{- end }}
{{- if .Values.redis.passwordSecret.name }}
- --redis-password-file=/etc/tollgate/redis/password
{{- end }}
{{- range $flag, $value := .Values.settings }}
{{- if kindIs "slice" $value }}
{{- $value = join "," $value }}
{{- else if not (kindIs "string" $value) }}
{{- /* Printed plainly, a million would be 1e+06. */}}
{{- $value = toJson $value }}
{{- end }}
- {{ printf "--%s=%s" $flag $value | quote }}
{{- end }}
{{- end }}

{{/* Takes the root and a file's name. The folder is a link, which helm package follows. */}}
{{- define "tollgate.monitoringFile" -}}
{{- (first .).Files.Get (print "monitoring/" (last .)) | required "the chart's monitoring folder must link to examples/monitoring: check out with symbolic links" }}
{{- end }}
