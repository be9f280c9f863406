"""MLflow models, the promotion gate and the aliases."""
