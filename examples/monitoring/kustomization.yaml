# What needs the Prometheus operator, to go beside ../kubernetes.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [service-monitor.yaml, alerts.yaml]
configMapGenerator:
  - name: tollgate-dashboard
    files: [tollgate.json=dashboard.json]
    options:
      disableNameSuffixHash: true
      labels: {grafana_dashboard: "1"}
