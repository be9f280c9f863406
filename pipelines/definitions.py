"""The three pipelines: wiring, and what each step asks of a cluster."""

from pathlib import Path
from typing import Any

from kfp import compiler, dsl, kubernetes

from leverwise.components import kubeflow as steps

# Processors and memory, for about 1,000 cities.
SIZES = {
    "features": (1, 4),
    "train": (2, 4),
    "smooth": (2, 4),
    "backtest": (2, 4),
    "replay": (2, 4),
}
USUAL_SIZE = (1, 3)
RETRIES = 2
CONFIG_MAP = "leverwise"
SETTINGS = ["AWS_DEFAULT_REGION", "AWS_ENDPOINT_URL", "MLFLOW_TRACKING_URI"]
STORAGE = "leverwise-storage", ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]
DATABASE = "leverwise-database", ["LEVERWISE_FEAST_DATABASE"]
RAYJOB = "leverwise-rayjob", {"rayjob.yaml": "LEVERWISE_RAYJOB"}


def build(name: str, image: str = steps.IMAGE, on_cluster: bool = True) -> Any:
    """The pipeline "weekly", "backtest" or "monitoring". An empty `home` or `out` is the default.

    On one machine a failure is reported instead of retried.
    """

    def run(component: Any, **inputs: Any) -> Any:
        task = component(**inputs)
        return (_provision(task, component.name, image) if on_cluster else task).outputs

    def weekly(config: str, home: str = "", out: str = "") -> None:
        job = run(steps.validate, config=config, home=home, out=out, plans=True)["job"]
        rows = run(steps.features, job=job)["rows"]
        estimator = run(steps.train, job=job, rows=rows)["estimator"]
        student = run(steps.smooth, job=job, estimator=estimator)["student"]
        solution = run(steps.optimize, job=job, student=student)["solution"]
        trial = run(steps.backtest, job=job, rows=rows)["trial"]
        version = run(steps.register, job=job, estimator=estimator, student=student, trial=trial)
        findings = run(steps.drift, job=job)["findings"]
        results = {"student": student, "solution": solution, "trial": trial, "findings": findings}
        run(steps.publish, job=job, version=version["Output"], **results)

    def backtest(config: str, home: str = "", out: str = "", weeks: int = 0) -> None:
        job = run(steps.validate, config=config, home=home, out=out, plans=False)["job"]
        run(steps.replay, job=job, rows=run(steps.features, job=job)["rows"], weeks=weeks)

    def monitoring(config: str, home: str = "", out: str = "") -> None:
        job = run(steps.validate, config=config, home=home, out=out, plans=False)["job"]
        run(steps.monitor, job=job, findings=run(steps.drift, job=job)["findings"])

    wiring = {"weekly": weekly, "backtest": backtest, "monitoring": monitoring}[name]
    return dsl.pipeline(wiring, name=f"leverwise-{name}")


def write_yaml(name: str, image: str, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    compiler.Compiler().compile(build(name, image), str(target))


def _provision(task: Any, step: str, image: str) -> Any:
    processors, gigabytes = SIZES.get(step, USUAL_SIZE)
    task.set_container_image(image).set_cpu_request(str(processors))
    task.set_memory_request(f"{gigabytes}Gi").set_memory_limit(f"{2 * gigabytes}Gi")
    # Kubeflow's cache knows only paths. The steps keep their own, by content.
    task.set_caching_options(False).set_retry(RETRIES, backoff_duration="30s")
    kubernetes.add_pod_label(task, "app.kubernetes.io/part-of", "leverwise")
    kubernetes.use_config_map_as_env(task, CONFIG_MAP, {name: name for name in SETTINGS})
    for secret, keys in [STORAGE, *[DATABASE] * (step == "features")]:
        kubernetes.use_secret_as_env(task, secret, {key: key for key in keys})
    if step == "optimize":
        kubernetes.use_config_map_as_env(task, *RAYJOB)
        task.set_env_variable("LEVERWISE_IMAGE", image)
    return task
