{{- if .Values.alerts.enabled }}
{{- $name := include "tollgate.fullname" . }}
{{- $spec := (include "tollgate.monitoringFile" (list . "alerts.yaml") | fromYaml).spec }}
{{- /* Each alert sees only this release, or another's replicas would hide the loss of these. */}}
{{- $selector := .Values.alerts.selector | default (printf "namespace=%q,service=%q" .Release.Namespace $name) }}
{{- range $spec.groups }}
{{- range .rules }}
{{- $marked := regexReplaceAll `(tollgate_\w+)(?:\{([^}]*)\})?` .expr "${1}{SELECTOR,${2}}" }}
{{- $_ := set . "expr" ($marked | replace ",}" "}" | replace "SELECTOR" $selector) }}
{{- $_ := merge .labels (dict "namespace" $.Release.Namespace "service" $name) }}
{{- end }}
{{- end -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "tollgate.metadata" (dict "root" . "labels" .Values.alerts.labels) | nindent 2 }}
spec:
  {{- toYaml $spec | nindent 2 }}
{{- end }}
