"""The pipelines' steps, and their Kubeflow components."""
