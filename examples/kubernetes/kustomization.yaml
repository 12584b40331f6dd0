# A base for tollgate serve. In an overlay, set the image, replace rules.yaml, and
# provide the Secret tollgate-redis with the key url. With the Prometheus operator,
# add ../monitoring.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, service.yaml, disruption-budget.yaml]
configMapGenerator:
  - name: tollgate-rules
    files: [rules.yaml]
    # A stable name lets running pods reload the rules, with no roll-out.
    options: {disableNameSuffixHash: true}
