# The example, in a profile of multi-user Kubeflow.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: budgets # your profile's
resources:
  - ../example
components:
  - ../../components/multi-user
