apiVersion: v1
kind: Service
metadata:
  name: tollgate
  labels: {app.kubernetes.io/name: tollgate}
spec:
  selector: {app.kubernetes.io/name: tollgate}
  ports:
    - {name: grpc, port: 8081, targetPort: grpc, appProtocol: grpc}
    - {name: http, port: 8080, targetPort: http}
