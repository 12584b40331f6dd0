# Envoy Gateway's own configuration: the envoy-gateway.yaml key of its
# envoy-gateway-config ConfigMap, or config.envoyGateway in its Helm values.
# Only the image differs from an ordinary global rate limit set-up.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyGateway
gateway:
  controllerName: gateway.envoyproxy.io/gatewayclass-controller
provider:
  type: Kubernetes
  kubernetes:
    rateLimitDeployment:
      container:
        image: tollgate:dev # build it, and push it where the cluster can pull it
        env:
          # Optional: keep enforcing while Redis is away.
          - {name: TOLLGATE_ON_STORE_ERROR, value: local}
          # Optional: Envoy reconnects this often, which is what brings calls to new pods.
          - {name: GRPC_MAX_CONNECTION_AGE, value: 1m}
rateLimit:
  backend:
    type: Redis
    redis:
      url: redis.redis-system.svc.cluster.local:6379
