image:
  repository: tollgate
  # The chart's appVersion if empty. A digest wins over a tag.
  tag: ""
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Give one of these, or settings.xds-addr, or both. Running pods reload edits to either.
rules:
  # File names and their text. Text, because Helm would read "value: no" as false.
  files: {}
  existingConfigMap: ""

# Without a URL, buckets are in one replica's memory.
redis:
  # Kept in a Secret that the chart makes.
  url: ""
  # Or a Secret of yours that holds the URL.
  urlSecret: {name: "", key: url}
  # Mounted as a file, so the password can be rotated without a restart.
  passwordSecret: {name: "", key: password}

admin:
  # With a token, the admin API and console join the Service. Without, they are
  # reached by kubectl port-forward.
  tokenSecret: {name: "", key: token}
  # A second token, which can look but not change anything.
  readTokenSecret: {name: "", key: token}

notify:
  # Signs the posts to settings.notify-url. Mounted as a file, so it can be rotated
  # without a restart.
  signingSecret: {name: "", key: secret}

# Flags of tollgate serve, without their dashes.
settings:
  log-format: json
  # With all of these reached at once, a replica fits the memory limit below.
  # Raise them together with it.
  max-buckets: 1000000
  max-held: 4000
  # Keep this above the worker threads of all your Envoys: each opens one.
  max-connections: 1000
  # Envoy reconnects this often, which is what brings calls to new pods.
  # max-connection-age: 1m

# More than one needs Redis.
replicaCount: 1
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  targetCPUUtilizationPercentage: 70
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# How long a stopping pod keeps serving while unready. Its grace period follows.
drainSeconds: 5
probes:
  startup: {periodSeconds: 1, failureThreshold: 120}
  readiness: {periodSeconds: 2}
  liveness: {periodSeconds: 10, timeoutSeconds: 5}

ports: {grpc: 8081, http: 8080, admin: 6070}
service:
  # Adds the Service NAME-headless, which gives each pod's address in DNS, so that
  # Envoy can balance calls among them.
  headless: false
  annotations: {}

networkPolicy:
  enabled: false
  # The peers that may reach each port. An empty list closes it.
  from:
    grpc: [{podSelector: {}}]
    http: [{podSelector: {}}]
    admin: []
  # If there are rules here, only they and DNS are let out.
  egress: []

# These two need the Prometheus operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
alerts:
  enabled: false
  # PromQL matchers for this release's series, if not scraped by serviceMonitor.
  selector: ""
  labels: {}
# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}

resources:
  requests: {cpu: 250m, memory: 128Mi}
  limits: {memory: 1024Mi}
# With settings.data-dir, fsGroup is 65534 unless it is given, or this is OpenShift.
podSecurityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
securityContext:
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: {drop: [ALL]}

fullnameOverride: ""
serviceAccountName: ""
priorityClassName: ""
podLabels: {}
podAnnotations: {}
nodeSelector: {}
affinity: {}
tolerations: []
# If empty, pods are spread over nodes where that is possible.
topologySpreadConstraints: []
extraEnv: []
extraVolumes: []
extraVolumeMounts: []
