# A token that only Kubeflow's API accepts.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: each
spec:
  jobTemplate:
    spec:
      template:
        spec:
          containers:
            - name: leverwise
              env:
                - {name: KF_PIPELINES_SA_TOKEN_PATH, value: /var/run/secrets/kubeflow/token}
                - name: LEVERWISE_NAMESPACE
                  valueFrom:
                    fieldRef: {fieldPath: metadata.namespace}
              volumeMounts:
                - {name: kubeflow, mountPath: /var/run/secrets/kubeflow, readOnly: true}
          volumes:
            - name: kubeflow
              projected:
                sources:
                  - serviceAccountToken: {audience: pipelines.kubeflow.org, path: token}
