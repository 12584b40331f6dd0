apiVersion: apps/v1
kind: Deployment
metadata:
  name: tollgate
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: tollgate}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tollgate}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: tollgate}
      containers:
        - name: tollgate
          image: tollgate:dev
          # A million local buckets, for a Redis outage, fit the memory limit.
          args: [serve, --rules, /etc/tollgate, --log-format, json, --max-buckets, "1000000"]
          env:
            # Envoy reconnects this often, which is what brings calls to new pods.
            - {name: TOLLGATE_MAX_CONNECTION_AGE, value: 1m}
            - name: TOLLGATE_REDIS_URL
              valueFrom:
                secretKeyRef: {name: tollgate-redis, key: url}
          ports:
            - {name: grpc, containerPort: 8081}
            - {name: http, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /healthcheck, port: http}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /livez, port: http}
            initialDelaySeconds: 10
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 256Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: rules, mountPath: /etc/tollgate, readOnly: true}
      volumes:
        - name: rules
          configMap: {name: tollgate-rules}
