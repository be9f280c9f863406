# Exactly what Kubeflow checks for the calls of `watch` and `submit`.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: leverwise-submit
rules:
  - apiGroups: [pipelines.kubeflow.org]
    resources: [experiments]
    verbs: [create, list]
  - apiGroups: [pipelines.kubeflow.org]
    resources: [pipelines]
    verbs: [create, get, list]
  - apiGroups: [pipelines.kubeflow.org]
    resources: [runs]
    verbs: [create, get, list, terminate]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: leverwise-submit
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: leverwise-submit}
subjects:
  - {kind: ServiceAccount, name: leverwise-service}
