apiVersion: v1
kind: ServiceAccount
metadata:
  name: leverwise-pipeline
---
# For pods that never call Kubernetes: the CronJobs, Ray, MLflow and PostgreSQL.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: leverwise-service
automountServiceAccountToken: false
---
# Exactly the calls of the RayJob launcher.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: leverwise-rayjobs
rules:
  - apiGroups: [ray.io]
    resources: [rayjobs]
    verbs: [create, get, delete]
---
# What Argo and Kubeflow's own driver and launcher need around every step.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: leverwise-steps
rules:
  - apiGroups: [argoproj.io]
    resources: [workflowtaskresults]
    verbs: [create, patch]
  - apiGroups: [argoproj.io]
    resources: [workflowtasksets]
    verbs: [list, watch]
  - apiGroups: [argoproj.io]
    resources: [workflowtasksets/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [kfp-launcher]
    verbs: [get]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [mlpipeline-minio-artifact]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: leverwise-rayjobs
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: leverwise-rayjobs}
subjects:
  - {kind: ServiceAccount, name: leverwise-pipeline}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: leverwise-steps
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: leverwise-steps}
subjects:
  - {kind: ServiceAccount, name: leverwise-pipeline}
