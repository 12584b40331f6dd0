apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: tollgate
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: tollgate}
  endpoints:
    - {port: http, path: /metrics}
