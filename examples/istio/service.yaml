# Istio's rate-limit sample with Tollgate's image. It expects a Redis at redis:6379.
apiVersion: v1
kind: ConfigMap
metadata:
  name: ratelimit-config
data:
  config.yaml: |
    domain: ratelimit
    descriptors:
      - key: PATH
        value: /productpage
        rate_limit: {unit: minute, requests_per_unit: 1}
      - key: PATH
        rate_limit: {unit: minute, requests_per_unit: 100}
      - key: USER
        rate_limit: {unit: day, requests_per_unit: 2}
---
apiVersion: v1
kind: Service
metadata:
  name: ratelimit
spec:
  selector: {app: ratelimit}
  ports:
    - {name: http-port, port: 8080}
    - {name: grpc-port, port: 8081}
    - {name: http-debug, port: 6070}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ratelimit
spec:
  replicas: 2
  selector:
    matchLabels: {app: ratelimit}
  template:
    metadata:
      labels: {app: ratelimit}
    spec:
      containers:
        - name: ratelimit
          image: tollgate:dev # build it, and push it where the cluster can pull it
          command: [/bin/ratelimit]
          env:
            - {name: LOG_LEVEL, value: debug}
            - {name: REDIS_SOCKET_TYPE, value: tcp}
            - {name: REDIS_URL, value: "redis:6379"}
            - {name: USE_STATSD, value: "false"}
            - {name: RUNTIME_ROOT, value: /data}
            - {name: RUNTIME_SUBDIRECTORY, value: ratelimit}
            - {name: RUNTIME_WATCH_ROOT, value: "false"}
            - {name: RUNTIME_IGNOREDOTFILES, value: "true"}
            - {name: HOST, value: "::"}
            - {name: GRPC_HOST, value: "::"}
          ports: [{containerPort: 8080}, {containerPort: 8081}, {containerPort: 6070}]
          readinessProbe:
            httpGet: {path: /healthcheck, port: 8080}
            periodSeconds: 2
          volumeMounts:
            - {name: rules, mountPath: /data/ratelimit/config}
      volumes:
        - name: rules
          configMap: {name: ratelimit-config}
