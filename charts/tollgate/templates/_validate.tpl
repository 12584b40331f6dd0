{{/* Refuses values that would start and limit wrongly, or not start at all. */}}
{{- define "tollgate.validate" -}}
{{- $v := .Values }}
{{- $redis := or $v.redis.url $v.redis.urlSecret.name }}
{{- $replicas := $v.autoscaling.enabled | ternary $v.autoscaling.maxReplicas $v.replicaCount | int }}
{{- if and (gt $replicas 1) (not $redis) }}
{{- fail (printf "%d replicas without Redis would each admit the whole limit: set redis.url or redis.urlSecret.name, or run one replica" $replicas) }}
{{- end }}
{{- if and $v.redis.url $v.redis.urlSecret.name }}
{{- fail "set redis.url or redis.urlSecret.name, not both" }}
{{- end }}
{{- if and $v.redis.passwordSecret.name (not $redis) }}
{{- fail "redis.passwordSecret needs redis.url or redis.urlSecret.name" }}
{{- end }}
{{- if and $v.admin.readTokenSecret.name (not $v.admin.tokenSecret.name) }}
{{- fail "admin.readTokenSecret needs admin.tokenSecret" }}
{{- end }}
{{- range $flag := list "notify-secret" "notify-secret-file" }}
{{- if and (($v.notify).signingSecret).name (include "tollgate.isSet" (list $ $flag)) }}
{{- fail (printf "set notify.signingSecret or %s, not both" $flag) }}
{{- end }}
{{- end }}
{{- if and $v.rules.files $v.rules.existingConfigMap }}
{{- fail "set exactly one of rules.files and rules.existingConfigMap" }}
{{- end }}
{{- if not (or $v.rules.files $v.rules.existingConfigMap (get $v.settings "xds-addr")) }}
{{- fail "set exactly one of rules.files and rules.existingConfigMap, or settings.xds-addr, or both" }}
{{- end }}
{{- if and $v.autoscaling.enabled (gt (int $v.autoscaling.minReplicas) $replicas) }}
{{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas" }}
{{- end }}
{{- if and $v.alerts.enabled (not (or $v.serviceMonitor.enabled $v.alerts.selector)) }}
{{- fail "alerts need serviceMonitor.enabled, or an alerts.selector that matches this release's series" }}
{{- end }}
{{- range $flag, $instead := dict
  "rules" "rules.files" "redis-url" "redis.url" "redis-password-file" "redis.passwordSecret"
  "grpc-addr" "ports.grpc" "http-addr" "ports.http" "admin-addr" "ports.admin"
  "admin-token-file" "admin.tokenSecret" "admin-read-token-file" "admin.readTokenSecret" "drain-delay" "drainSeconds" }}
{{- if hasKey $v.settings $flag }}
{{- fail (printf "the chart sets settings.%s itself: use %s" $flag $instead) }}
{{- end }}
{{- end }}
{{- end }}
