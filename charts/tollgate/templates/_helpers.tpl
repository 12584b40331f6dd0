{{- define "tollgate.fullname" -}}
{{- $name := contains .Chart.Name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) }}
{{- .Values.fullnameOverride | default $name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* A Service's name has at most 63 characters. */}}
{{- define "tollgate.headlessName" -}}
{{ include "tollgate.fullname" . | trunc 54 | trimSuffix "-" }}-headless
{{- end }}

{{- define "tollgate.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ quote .Release.Name }}
{{- end }}

{{/* An object's name, namespace and labels. Takes root, and optionally a name or a suffix, and more labels. */}}
{{- define "tollgate.metadata" -}}
{{- $root := .root }}
{{- $labels := dict
  "app.kubernetes.io/managed-by" $root.Release.Service
  "helm.sh/chart" (printf "%s-%s" $root.Chart.Name $root.Chart.Version | replace "+" "_") -}}
name: {{ .name | default (include "tollgate.fullname" $root) }}{{ .suffix | default "" }}
namespace: {{ quote $root.Release.Namespace }}
labels:
  {{- merge (include "tollgate.selector" $root | fromYaml) $labels (.labels | default dict) | toYaml | nindent 2 }}
{{- end }}

{{/* The names of the ports that other pods can reach, with spaces between. */}}
{{- define "tollgate.ports" -}}
grpc http{{ if .Values.admin.tokenSecret.name }} admin{{ end }}
{{- end }}

{{/* Takes the root and a flag's name. It is empty unless settings or extraEnv gives that flag. */}}
{{- define "tollgate.isSet" -}}
{{- $values := (first .).Values }}
{{- $variable := print "TOLLGATE_" (last . | upper | replace "-" "_") }}
{{- if get $values.settings (last .) | toString | ne "" }}yes{{ end }}
{{- range $values.extraEnv }}
{{- if eq .name $variable }}yes{{ end }}
{{- end }}
{{- end }}

{{/*
A new volume belongs to root, so a data directory needs an fsGroup. OpenShift gives each
pod one from its namespace's range, and refuses any other.
*/}}
{{- define "tollgate.podSecurityContext" -}}
{{- $context := deepCopy (.Values.podSecurityContext | default dict) }}
{{- $isOpenShift := .Capabilities.APIVersions.Has "security.openshift.io/v1" }}
{{- if and (include "tollgate.isSet" (list . "data-dir")) (not $isOpenShift) (not (hasKey $context "fsGroup")) }}
{{- $context = merge $context (dict "fsGroup" 65534 "fsGroupChangePolicy" "OnRootMismatch") }}
{{- end }}
{{- toYaml $context }}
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
{{- if ((.Values.notify).signingSecret).name }}
- --notify-secret-file=/etc/tollgate/notify/secret
{{- end }}
{{- /* A ClusterIP balances connections and not calls, so a new pod is idle until some end. */}}
{{- if not (include "tollgate.isSet" (list . "max-connection-age")) }}
- --max-connection-age=1m
{{- end }}
{{- range $flag, $value := .Values.settings }}
{{- if kindIs "slice" $value }}
{{- $value = join "," $value }}
{{- else if not (kindIs "string" $value) }}
{{- /* Printed plainly, a million would be 1e+06. */}}
{{- $value = toJson $value }}
{{- end }}
{{- /* An empty connection age stands for the default above, and the flag would refuse it. */}}
{{- if or $value (ne $flag "max-connection-age") }}
- {{ printf "--%s=%s" $flag $value | quote }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes the root and a file's name. The folder is a link, which helm package follows. */}}
{{- define "tollgate.monitoringFile" -}}
{{- (first .).Files.Get (print "monitoring/" (last .)) | required "the chart's monitoring folder must link to examples/monitoring: check out with symbolic links" }}
{{- end }}
