"""What a step's pod takes from the cluster, and under which names."""

import os

CONFIG_MAP = "leverwise"
STORAGE = "leverwise-storage"
# By ConfigMap or Secret. Each key may be absent, as the storage keys are under a pod's own role.
SETTINGS = {
    CONFIG_MAP: [
        "AWS_CA_BUNDLE",
        "AWS_DEFAULT_REGION",
        "AWS_ENDPOINT_URL",
        "AWS_ENDPOINT_URL_S3",
        "AWS_REQUEST_CHECKSUM_CALCULATION",
        "AWS_RESPONSE_CHECKSUM_VALIDATION",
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
NOTIFY = "leverwise-alerts", "LEVERWISE_NOTIFY"
WAREHOUSE = "leverwise-warehouse"  # a Secret, with the variables that databases' logins name
DATABASE = "leverwise-database", "LEVERWISE_FEAST_DATABASE"
RAYJOB, IMAGE = "LEVERWISE_RAYJOB", "LEVERWISE_IMAGE"
NAME, UID = "LEVERWISE_POD_NAME", "LEVERWISE_POD_UID"
_ASIDE = "LEVERWISE_"
_ENDPOINTS = ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3")
# A pod's role or the image sets these in every pod.
_EVERYWHERE = ("AWS_ROLE_", "AWS_WEB_", "AWS_CONTAINER_", "AWS_STS_", "AWS_EC2_", "AWS_REGION")


def variable(key: str) -> str:
    """Kubeflow's launcher shares the step's environment, and would take AWS_* for its own store."""
    return _ASIDE + key if key.startswith("AWS_") else key


def adopt_storage() -> None:
    """Give those settings their usual names, in this process alone."""
    if variable("AWS_ACCESS_KEY_ID") in os.environ:
        os.environ.pop("AWS_SESSION_TOKEN", None)  # it belongs to other keys
    if any(variable(name) in os.environ for name in _ENDPOINTS):
        for name in _ENDPOINTS:  # Kubeflow's own would take S3's or STS's requests
            os.environ.pop(name, None)
    for name, value in list(os.environ.items()):
        if name.startswith(variable("AWS_")):
            os.environ[name.removeprefix(_ASIDE)] = value


def not_passed_on(further: list[str]) -> list[str]:
    """This process's storage settings that a step does not get, with so many `further` keys."""
    passed = {*SETTINGS[CONFIG_MAP], *SECRETS[STORAGE], *further}
    own = (name for name in os.environ if name.startswith(("AWS_", "FSSPEC_")))
    return sorted(name for name in own if name not in passed and not name.startswith(_EVERYWHERE))
