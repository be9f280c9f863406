"""The three pipelines: wiring, and what each step asks of a cluster."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kfp import compiler, dsl, kubernetes

from leverwise.components import kubeflow as steps
from leverwise.components import pod
from leverwise.config import Config
from leverwise.config.platform import Cluster

# Processors and memory, for about 1,000 cities. `cluster.sizes` overrides them.
SIZES = {
    "features": (1, 4),
    "train": (2, 4),
    "smooth": (2, 4),
    "backtest": (2, 4),
    "replay": (2, 4),
}
USUAL_SIZE = (1, 3)
RETRIES = 2
RUN_SECONDS = 6 * 3600  # from submission, so it also ends a pod that is never scheduled
STEP_SECONDS = 2 * 3600  # for each attempt, from before its image is pulled
LABELS = {"app.kubernetes.io/part-of": "leverwise", "sidecar.istio.io/inject": "false"}


def build(
    name: str,
    image: str = steps.IMAGE,
    on_cluster: bool = True,
    places: Mapping[str, str] = {},
    settings: Config | None = None,
) -> Any:
    """The pipeline "weekly", "backtest" or "monitoring". An empty `home` or `out` is the default.

    `places` are the values that Kubeflow's form offers for `config`, `home` and `out`. On one
    machine a failure is reported instead of retried. Of a configuration's `settings`, only its
    `cluster` section and the names of its variables are compiled.
    """

    def run(component: Any, **inputs: Any) -> Any:
        task = component(**inputs)
        return (_provision(task, component.name, image, settings) if on_cluster else task).outputs

    def weekly(config: str, home: str = "", out: str = "") -> None:
        """Train, judge, plan and report for the coming week."""
        job = run(steps.validate, config=config, home=home, out=out, plans=True)["job"]
        rows = run(steps.features, job=job)["rows"]
        estimator = run(steps.train, job=job, rows=rows)["estimator"]
        student = run(steps.smooth, job=job, estimator=estimator)["student"]
        solution = run(steps.optimize, job=job, student=student)["solution"]
        trial = run(steps.backtest, job=job, rows=rows)["trial"]
        results = {"estimator": estimator, "student": student, "solution": solution, "trial": trial}
        version = run(steps.register, job=job, **results)["Output"]
        findings = run(steps.drift, job=job, costs_a_plan=True)["findings"]
        run(steps.publish, job=job, version=version, findings=findings, **results)

    def backtest(config: str, home: str = "", out: str = "", weeks: int = 0) -> None:
        """Replay the last weeks, each from what was known before it."""
        job = run(steps.validate, config=config, home=home, out=out, plans=False)["job"]
        run(steps.replay, job=job, rows=run(steps.features, job=job)["rows"], weeks=weeks)

    def monitoring(config: str, home: str = "", out: str = "") -> None:
        """Report drift and the champion's live accuracy."""
        job = run(steps.validate, config=config, home=home, out=out, plans=False)["job"]
        run(steps.monitor, job=job, findings=run(steps.drift, job=job)["findings"])

    wiring = {"weekly": weekly, "backtest": backtest, "monitoring": monitoring}[name]
    if places:
        others = (wiring.__defaults__ or ())[2:]
        wiring.__defaults__ = (places["config"], places["home"], places["out"], *others)
    limits = dsl.PipelineConfig(active_deadline_seconds=RUN_SECONDS, artifact_previews=on_cluster)
    return dsl.pipeline(wiring, name=f"leverwise-{name}", pipeline_config=limits)


def write_yaml(
    name: str,
    image: str,
    target: Path,
    places: Mapping[str, str] = {},
    settings: Config | None = None,
) -> None:
    """Compile the pipeline `name` for an `image`, to the file `target`."""
    _compile(build(name, image, places=places, settings=settings), target)


def write_components(image: str, folder: Path) -> list[Path]:
    """Each step by itself, for `kfp.components.load_component_from_file`."""
    written = []
    for component in map(copy.copy, steps.COMPONENTS):
        component.component_spec = copy.deepcopy(component.component_spec)
        component.component_spec.implementation.container.image = image
        _compile(component, target := folder / f"{component.name}.yaml")
        written.append(target)
    return written


def _compile(definition: Any, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    compiler.Compiler().compile(definition, str(target))


def _provision(task: Any, step: str, image: str, settings: Config | None) -> Any:
    cluster = settings.cluster if settings else Cluster()
    task.set_container_image(image)
    _place(task, step, cluster)
    # Kubeflow's cache knows only paths. The steps keep their own, by content.
    task.set_caching_options(False)
    # By default only one kind of loss is retried, and only within an hour of the first attempt.
    task.set_retry(RETRIES, "30s", backoff_max_duration=f"{RUN_SECONDS}s", policy="Always")
    kubernetes.set_timeout(task, STEP_SECONDS)
    for label, value in LABELS.items():
        kubernetes.add_pod_label(task, label, value)

    # A missing ConfigMap or Secret would otherwise leave the pod pending, with no log to read.
    for source, keys in pod.SETTINGS.items():
        named = _named([*keys, *cluster.variables])
        kubernetes.use_config_map_as_env(task, source, named, optional=True)
    for source, keys in pod.SECRETS.items():
        kubernetes.use_secret_as_env(task, source, _named(keys), optional=True)
    if step == "features":
        source, key = pod.DATABASE
        kubernetes.use_secret_as_env(task, source, _named([key]), optional=True)
    if step in ("publish", "monitor"):
        source, key = pod.NOTIFY
        kubernetes.use_secret_as_env(task, source, _named([key]), optional=True)
    if step in ("validate", "publish") and settings and (keys := settings.variables()):
        kubernetes.use_secret_as_env(task, pod.WAREHOUSE, _named(keys), optional=True)
    if step in ("validate", "optimize"):
        template = {"rayjob.yaml": pod.RAYJOB}
        kubernetes.use_config_map_as_env(task, "leverwise-rayjob", template, optional=True)
        kubernetes.use_field_path_as_env(task, pod.NAME, "metadata.name")
        kubernetes.use_field_path_as_env(task, pod.UID, "metadata.uid")
        task.set_env_variable(pod.IMAGE, image)
    return task


def _place(task: Any, step: str, cluster: Cluster) -> None:
    """Its size, and the nodes that it may run on."""
    sizes = {str(name): (size.processors, size.gigabytes) for name, size in cluster.sizes.items()}
    processors, gigabytes = (SIZES | sizes).get(step, USUAL_SIZE)
    # Without a limit it would see all of the node's processors, and size its threads to those.
    task.set_cpu_request(str(processors)).set_cpu_limit(str(processors))
    task.set_env_variable("OMP_NUM_THREADS", str(processors))
    task.set_memory_request(f"{gigabytes}Gi").set_memory_limit(f"{2 * gigabytes}Gi")
    if cluster.pull_secrets:
        kubernetes.set_image_pull_secrets(task, cluster.pull_secrets)
    for toleration in cluster.tolerations:
        kubernetes.add_toleration(task, **toleration.model_dump())
    for label, value in cluster.node_selector.items():
        kubernetes.add_node_selector(task, label, value)


def _named(keys: list[str]) -> dict[str, str]:
    return {key: pod.variable(key) for key in keys}
