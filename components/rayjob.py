"""The optimizer as a KubeRay RayJob: create it, follow it, fetch its solution, clean up."""

import os
import shlex
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from kubernetes import client, config
from urllib3.exceptions import HTTPError

from leverwise.components.job import Job
from leverwise.errors import LeverwiseError
from leverwise.runtime import storage

GROUP, VERSION, PLURAL = "ray.io", "v1", "rayjobs"
POLL_SECONDS = 5.0
GRACE_SECONDS = 120  # past the job's own deadline, at which KubeRay should have ended it
ATTEMPTS = 6  # at one call, over a dropped connection or a busy API server
ENDED = {"Complete", "Failed", "ValidationFailed", "Suspended"}
NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")


class JobFailedError(LeverwiseError):
    """The RayJob itself ended badly, so the same job would again."""


def optimize_on_kuberay(template: str, job: Job, student: Path, target: Path) -> None:
    """The job and this step share only a folder in the state's storage.

    Its name comes from the run, so a retried step finds the job, or its result, and starts none.
    """
    name = f"leverwise-{job.run}"
    exchange = f"{job.project.home}/exchange/{name}"
    if storage.exists(f"{exchange}.failed"):
        raise JobFailedError(storage.read(f"{exchange}.failed").decode())
    storage.upload(job.folder, f"{exchange}/job")
    storage.upload(student, f"{exchange}/student")
    body = manifest(template, name, exchange, os.environ["LEVERWISE_IMAGE"])
    try:
        Launcher(*_connect()).run(body)
    except JobFailedError as error:
        storage.write(f"{exchange}.failed", str(error).encode())
        storage.remove(exchange)
        raise
    if not storage.exists(f"{exchange}/solution/record.json"):
        raise LeverwiseError(f"The RayJob {name} succeeded, but left no solution in {exchange}.")
    storage.download(f"{exchange}/solution", target)
    storage.remove(exchange)


def manifest(template: str, name: str, exchange: str, image: str) -> dict[str, Any]:
    body = yaml.safe_load(template)
    body["metadata"]["name"] = name
    spec, cluster = body["spec"], body["spec"]["rayClusterSpec"]
    spec["entrypoint"] = shlex.join(
        ["python3", "-m", "leverwise.components.ray_entrypoint", exchange]
    )
    groups = [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]
    for pod in (spec["submitterPodTemplate"], *(group["template"] for group in groups)):
        pod["spec"]["containers"][0]["image"] = image
    return dict(body)


class Launcher:
    def __init__(self, api: Any, namespace: str) -> None:
        self._api, self._place = api, (GROUP, VERSION, namespace, PLURAL)

    def run(self, body: dict[str, Any]) -> None:
        name = body["metadata"]["name"]
        deadline = time.monotonic() + body["spec"]["activeDeadlineSeconds"] + GRACE_SECONDS
        with _terminable():
            try:
                self._call(self._api.create_namespaced_custom_object, body, harmless=409)
                while not self._has_succeeded(name):
                    if time.monotonic() > deadline:
                        raise JobFailedError(
                            f"The RayJob {name} timed out. Check that its pods can be scheduled, "
                            "or raise the template's activeDeadlineSeconds."
                        )
                    time.sleep(POLL_SECONDS)
            finally:
                # If this cannot get through, the template's deadline and time to live clean up.
                with suppress(LeverwiseError):
                    self._call(self._api.delete_namespaced_custom_object, name, harmless=404)

    def _has_succeeded(self, name: str) -> bool:
        found = self._call(self._api.get_namespaced_custom_object, name, harmless=404)
        if found is None:
            raise LeverwiseError(f"The RayJob {name} was deleted before it finished. Run again.")
        status = found.get("status") or {}
        state, deployment = status.get("jobStatus"), status.get("jobDeploymentStatus")
        # "Complete" also covers a job that was stopped. A failed one may yet be retried by KubeRay.
        if state != "SUCCEEDED" and deployment in ENDED:
            how = ", ".join(filter(None, (deployment, state, status.get("reason"))))
            raise JobFailedError(f"The RayJob {name} ended ({how}): {status.get('message', '')}")
        return state == "SUCCEEDED"

    def _call(self, method: Callable[..., Any], argument: Any, harmless: int) -> Any:
        """None where the server answers with the `harmless` status."""
        for attempt in range(ATTEMPTS):
            time.sleep(POLL_SECONDS * attempt)
            try:
                return method(*self._place, argument, _request_timeout=30)
            except client.ApiException as error:
                if error.status == harmless:
                    return None
                reason = f"{error.status} {error.reason}: {error.body!s:.400}"
                if error.status < 500 and error.status not in (0, 429):
                    raise LeverwiseError(
                        f"Kubernetes refused the RayJob ({reason}). Check that KubeRay is "
                        "installed, and that the step's account has the role leverwise-rayjobs."
                    ) from error
            except HTTPError as error:
                reason = str(error)
        raise LeverwiseError(f"Kubernetes' API does not answer ({reason}). Run again.")


def _connect() -> tuple[Any, str]:
    if "KUBERNETES_SERVICE_HOST" in os.environ and "KUBECONFIG" not in os.environ:
        config.load_incluster_config()
        return client.CustomObjectsApi(), NAMESPACE.read_text().strip()
    file = os.environ.get("KUBECONFIG")
    context = config.list_kube_config_contexts(file)[1]["context"]
    api = client.CustomObjectsApi(config.new_client_from_config(file))
    return api, context.get("namespace", "default")


@contextmanager
def _terminable() -> Iterator[None]:
    """Kubeflow cancels a step with SIGTERM, which would otherwise skip every clean-up."""

    def stop(*_: object) -> None:
        raise SystemExit(128 + signal.SIGTERM)

    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
