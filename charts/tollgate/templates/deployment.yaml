{{- include "tollgate.validate" . }}
{{- $name := include "tollgate.fullname" . -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "tollgate.metadata" (dict "root" .) | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ int .Values.replicaCount }}
  {{- end }}
  strategy:
    {{- if include "tollgate.isSet" (list . "data-dir") }}
    {{- /* A data directory takes one process at a time. */}}
    type: Recreate
    {{- else }}
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0}
    {{- end }}
  selector:
    matchLabels:
      {{- include "tollgate.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "tollgate.selector" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- $annotations := deepCopy .Values.podAnnotations }}
      {{- with .Values.redis.url }}
      {{- /* A variable is read once, so a new URL needs new pods. New rules do not. */}}
      {{- $_ := set $annotations "checksum/redis-url" (sha256sum .) }}
      {{- end }}
      {{- with $annotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- /* After the drain, open calls have five seconds, and then buckets are saved. */}}
      terminationGracePeriodSeconds: {{ add .Values.drainSeconds 25 }}
      securityContext:
        {{- include "tollgate.podSecurityContext" . | nindent 8 }}
      {{- range $field := list "serviceAccountName" "priorityClassName" "imagePullSecrets" "nodeSelector" "affinity" "tolerations" "topologySpreadConstraints" }}
      {{- with get $.Values $field }}
      {{- dict $field . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- if not .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "tollgate.selector" . | nindent 14 }}
      {{- end }}
      containers:
        - name: tollgate
          {{- with .Values.image }}
          image: "{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}"
          imagePullPolicy: {{ .pullPolicy }}
          {{- end }}
          args:
            {{- include "tollgate.args" . | nindent 12 }}
          env:
            {{- if or .Values.redis.url .Values.redis.urlSecret.name }}
            - name: TOLLGATE_REDIS_URL
              valueFrom:
                secretKeyRef:
                  name: {{ .Values.redis.urlSecret.name | default (print $name "-redis-url") | quote }}
                  key: {{ quote .Values.redis.urlSecret.key }}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            {{- range include "tollgate.ports" . | splitList " " }}
            - {name: {{ . }}, containerPort: {{ get $.Values.ports . | int }}}
            {{- end }}
          {{- range $probe, $path := dict "startup" "/livez" "readiness" "/healthcheck" "liveness" "/livez" }}
          {{ $probe }}Probe:
            httpGet: {path: {{ $path }}, port: http}
            {{- with get $.Values.probes $probe }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- end }}
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          volumeMounts:
            {{- if or .Values.rules.files .Values.rules.existingConfigMap }}
            - {name: rules, mountPath: /etc/tollgate/rules, readOnly: true}
            {{- end }}
            {{- if .Values.redis.passwordSecret.name }}
            - {name: redis-password, mountPath: /etc/tollgate/redis, readOnly: true}
            {{- end }}
            {{- if .Values.admin.tokenSecret.name }}
            - {name: admin-token, mountPath: /etc/tollgate/admin, readOnly: true}
            {{- end }}
            {{- if .Values.admin.readTokenSecret.name }}
            - {name: admin-read-token, mountPath: /etc/tollgate/admin-read, readOnly: true}
            {{- end }}
            {{- if ((.Values.notify).signingSecret).name }}
            - {name: notify-signing-secret, mountPath: /etc/tollgate/notify, readOnly: true}
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        {{- if or .Values.rules.files .Values.rules.existingConfigMap }}
        - name: rules
          configMap:
            name: {{ .Values.rules.existingConfigMap | default (print $name "-rules") | quote }}
        {{- end }}
        {{- if .Values.redis.passwordSecret.name }}
        - name: redis-password
          secret:
            secretName: {{ quote .Values.redis.passwordSecret.name }}
            items: [{key: {{ quote .Values.redis.passwordSecret.key }}, path: password}]
        {{- end }}
        {{- if .Values.admin.tokenSecret.name }}
        - name: admin-token
          secret:
            secretName: {{ quote .Values.admin.tokenSecret.name }}
            items: [{key: {{ quote .Values.admin.tokenSecret.key }}, path: token}]
        {{- end }}
        {{- if .Values.admin.readTokenSecret.name }}
        - name: admin-read-token
          secret:
            secretName: {{ quote .Values.admin.readTokenSecret.name }}
            items: [{key: {{ quote .Values.admin.readTokenSecret.key }}, path: token}]
        {{- end }}
        {{- /* After helm upgrade --reuse-values, notify has no defaults. */}}
        {{- if ((.Values.notify).signingSecret).name }}
        - name: notify-signing-secret
          secret:
            secretName: {{ quote .Values.notify.signingSecret.name }}
            items: [{key: {{ .Values.notify.signingSecret.key | default "secret" | quote }}, path: secret}]
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
