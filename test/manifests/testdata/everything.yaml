# Values that turn on every part of the chart.
image: {repository: registry.example/tollgate, digest: "sha256:0123"}
imagePullSecrets: [{name: registry}]
redis:
  url: redis://:hunter2@redis:6379
  passwordSecret: {name: redis}
admin:
  tokenSecret: {name: admin}
autoscaling: {enabled: true}
podDisruptionBudget: {maxUnavailable: 25%}
drainSeconds: 60
ports: {grpc: 9001, http: 9002, admin: 9003}
service:
  headless: true
  annotations: {team: edge}
networkPolicy:
  enabled: true
  from:
    grpc: [{namespaceSelector: {matchLabels: {team: edge}}}]
  egress: [{ports: [{port: 6379}]}]
serviceMonitor: {enabled: true, labels: {release: prometheus}}
alerts: {enabled: true, labels: {release: prometheus}}
dashboard: {enabled: true}
serviceAccountName: tollgate
priorityClassName: high
podLabels: {team: edge, app.kubernetes.io/name: would-break-the-selector}
podAnnotations: {team: edge}
nodeSelector: {pool: edge}
affinity: {nodeAffinity: {}}
tolerations: [{key: edge, operator: Exists}]
topologySpreadConstraints: [{maxSkew: 1, topologyKey: zone, whenUnsatisfiable: DoNotSchedule}]
extraEnv: [{name: OTEL_SERVICE_NAME, value: limits}]
extraVolumes: [{name: tls, secret: {secretName: tls}}]
extraVolumeMounts: [{name: tls, mountPath: /tls}]
