apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: leverwise-postgres
spec:
  serviceName: leverwise-postgres
  selector:
    matchLabels: {app.kubernetes.io/name: leverwise-postgres}
  template:
    metadata:
      labels: {app.kubernetes.io/name: leverwise-postgres, sidecar.istio.io/inject: "false"}
    spec:
      serviceAccountName: leverwise-service
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: postgres
          image: postgres:15-bookworm
          env:
            - {name: PGDATA, value: /var/lib/postgresql/data/leverwise}
            - {name: POSTGRES_USER, value: leverwise}
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: {name: leverwise-database, key: POSTGRES_PASSWORD}
          ports:
            - {name: postgres, containerPort: 5432}
          readinessProbe:
            exec: {command: [pg_isready, --host=127.0.0.1, --username=leverwise]}
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/postgresql/data}
            - {name: first-start, mountPath: /docker-entrypoint-initdb.d}
      volumes:
        - name: first-start
          configMap: {name: leverwise-postgres}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: leverwise-postgres
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: leverwise-postgres}
  ports:
    - {name: postgres, port: 5432}
