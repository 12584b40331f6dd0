# Verifies tokens on every route of the Gateway. Put in your own issuer.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata:
  name: tokens
  namespace: default
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: eg}
  jwt:
    providers:
      - name: users # what --jwt-payload names
        issuer: https://auth.example.com
        remoteJWKS: {uri: "https://auth.example.com/jwks.json"}
