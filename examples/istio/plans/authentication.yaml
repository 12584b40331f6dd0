# Verifies tokens at the ingress gateway. Put in your own issuer.
apiVersion: security.istio.io/v1
kind: RequestAuthentication
metadata:
  name: tokens
  namespace: istio-system
spec:
  selector:
    matchLabels: {istio: ingressgateway}
  jwtRules:
    - issuer: https://auth.example.com
      jwksUri: https://auth.example.com/jwks.json
---
# A RequestAuthentication alone lets in a request that has no token.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: need-a-token
  namespace: istio-system
spec:
  selector:
    matchLabels: {istio: ingressgateway}
  action: DENY
  rules:
    - from:
        - source: {notRequestPrincipals: ["*"]}
      # Without ports, it would also close the gateway's plain TCP ports.
      to:
        - operation: {ports: ["80", "443", "8080", "8443"]}
