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
# Steps run as Kubeflow's default account, whether `submit` or its own interface starts them.
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: leverwise-rayjobs
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: leverwise-rayjobs}
subjects:
  - {kind: ServiceAccount, name: pipeline-runner}
