# For a profile's namespace, where steps run as default-editor and Kubeflow asks who is calling.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - access.yaml
patches:
  - target: {kind: RoleBinding, name: leverwise-rayjobs}
    patch: |-
      - {op: replace, path: /subjects/0/name, value: default-editor}
  - target: {kind: CronJob, name: leverwise-doctor}
    patch: |-
      - op: replace
        path: /spec/jobTemplate/spec/template/spec/serviceAccountName
        value: default-editor
  - target: {kind: CronJob}
    path: token.yaml
