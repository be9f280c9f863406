# Kubeflow has only clock triggers, so this looks for new data and submits once for each change.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: leverwise-watch
spec:
  schedule: "*/15 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 0
      activeDeadlineSeconds: 840
      template:
        spec:
          restartPolicy: Never
          serviceAccountName: leverwise-service
          securityContext:
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: watch
              image: leverwise
              command: [leverwise]
              args: [watch, $(LEVERWISE_CONFIG), --once, --host, $(KUBEFLOW_HOST)]
              envFrom:
                - configMapRef: {name: leverwise}
                - secretRef: {name: leverwise-storage}
              resources:
                requests: {cpu: 250m, memory: 1Gi}
                limits: {memory: 4Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: leverwise-monitor
spec:
  schedule: "0 6 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 0
      activeDeadlineSeconds: 840
      template:
        spec:
          restartPolicy: Never
          serviceAccountName: leverwise-service
          securityContext:
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: monitor
              image: leverwise
              command: [leverwise]
              args: [submit, $(LEVERWISE_CONFIG), --pipeline=monitoring, --host, $(KUBEFLOW_HOST)]
              envFrom:
                - configMapRef: {name: leverwise}
                - secretRef: {name: leverwise-storage}
              resources:
                requests: {cpu: 250m, memory: 1Gi}
                limits: {memory: 4Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
