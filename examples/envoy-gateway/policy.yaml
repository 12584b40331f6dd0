# Three requests an hour for each user of one route.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: BackendTrafficPolicy
metadata:
  name: per-user
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, name: api}
  rateLimit:
    global:
      rules:
        - clientSelectors:
            - headers: [{name: x-user, type: Distinct}]
          limit: {requests: 3, unit: Hour}
