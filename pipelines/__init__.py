"""The Kubeflow pipelines, the two ways to run them, and the trigger."""
