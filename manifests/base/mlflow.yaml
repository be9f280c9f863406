apiVersion: apps/v1
kind: Deployment
metadata:
  name: leverwise-mlflow
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: leverwise-mlflow}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: leverwise-mlflow
        app.kubernetes.io/part-of: leverwise
        sidecar.istio.io/inject: "false"
    spec:
      serviceAccountName: leverwise-service
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: mlflow
          image: leverwise
          command: [mlflow, server]
          args: [--host=0.0.0.0, --port=5000, --workers=2]
          env:
            - name: MLFLOW_BACKEND_STORE_URI
              valueFrom:
                secretKeyRef: {name: leverwise-database, key: MLFLOW_BACKEND_STORE_URI}
            - {name: MLFLOW_SERVER_ENABLE_JOB_EXECUTION, value: "false"}
          envFrom:
            - configMapRef: {name: leverwise}
            - secretRef: {name: leverwise-storage, optional: true}
          ports:
            - {name: http, containerPort: 5000}
          readinessProbe:
            httpGet: {path: /health, port: http}
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata:
  name: leverwise-mlflow
spec:
  selector: {app.kubernetes.io/name: leverwise-mlflow}
  ports:
    - {name: http, port: 5000}
