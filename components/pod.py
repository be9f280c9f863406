"""What a step's pod takes from the cluster, and under which names."""

import os

CONFIG_MAP = "leverwise"
STORAGE = "leverwise-storage"
# By ConfigMap or Secret. Each key may be absent, as the storage keys are under a pod's own role.
SETTINGS = {
    CONFIG_MAP: [
        "AWS_DEFAULT_REGION",
        "AWS_ENDPOINT_URL",
        "MLFLOW_REGISTRY_URI",
        "MLFLOW_TRACKING_URI",
    ]
}
SECRETS = {
    STORAGE: ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"],
    "leverwise-mlflow": [
        "DATABRICKS_HOST",
        "DATABRICKS_TOKEN",
        "MLFLOW_TRACKING_PASSWORD",
        "MLFLOW_TRACKING_TOKEN",
        "MLFLOW_TRACKING_USERNAME",
    ],
}
DATABASE = "leverwise-database", "LEVERWISE_FEAST_DATABASE"
RAYJOB, IMAGE = "LEVERWISE_RAYJOB", "LEVERWISE_IMAGE"
NAME, UID = "LEVERWISE_POD_NAME", "LEVERWISE_POD_UID"
_ASIDE = "LEVERWISE_"


def variable(key: str) -> str:
    """Kubeflow's launcher shares the step's environment, and would take AWS_* for its own store."""
    return _ASIDE + key if key.startswith("AWS_") else key


def adopt_storage() -> None:
    """Give those settings their usual names, in this process alone."""
    if variable("AWS_ACCESS_KEY_ID") in os.environ:
        os.environ.pop("AWS_SESSION_TOKEN", None)  # it belongs to other keys
    for name, value in list(os.environ.items()):
        if name.startswith(variable("AWS_")):
            os.environ[name.removeprefix(_ASIDE)] = value
