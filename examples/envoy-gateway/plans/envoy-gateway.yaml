# Envoy Gateway's own configuration: the envoy-gateway.yaml key of its
# envoy-gateway-config ConfigMap, or config.envoyGateway in its Helm values.
# Its rate limit service is Tollgate, which serves a rule file beside its policies.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyGateway
gateway:
  controllerName: gateway.envoyproxy.io/gatewayclass-controller
extensionApis:
  enableEnvoyPatchPolicy: true
provider:
  type: Kubernetes
  kubernetes:
    rateLimitDeployment:
      container:
        image: tollgate:dev # build it, and push it where the cluster can pull it
        env:
          - {name: TOLLGATE_RULES, value: /etc/tollgate/rules}
          - {name: TOLLGATE_HEADERS, value: retry-after}
          # Envoy reconnects this often, which is what brings calls to new pods.
          - {name: GRPC_MAX_CONNECTION_AGE, value: 1m}
        volumeMounts:
          - {name: tollgate-rules, mountPath: /etc/tollgate/rules, readOnly: true}
      pod:
        volumes:
          - name: tollgate-rules
            configMap: {name: tollgate-rules}
rateLimit:
  backend:
    type: Redis
    redis:
      url: redis.redis-system.svc.cluster.local:6379
