"""The optimizer as a KubeRay RayJob: create it, follow it, fetch its solution, clean up."""

import json
import math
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
from kubernetes.utils import parse_quantity
from urllib3.exceptions import HTTPError

from leverwise.components import pod
from leverwise.components.job import Job
from leverwise.config.platform import Cluster
from leverwise.errors import LeverwiseError
from leverwise.optimizer.cities import processors_for
from leverwise.runtime import storage
from leverwise.runtime.layout import Shared

GROUP, VERSION, PLURAL = "ray.io", "v1", "rayjobs"
ENTRYPOINT = "leverwise.components.ray_entrypoint"
POLL_SECONDS = 5.0
DEADLINE_SECONDS = 3600  # where the template has none
GRACE_SECONDS = 120  # past the job's own deadline, at which KubeRay should have ended it
ATTEMPTS = 6  # at one call, over a dropped connection or a busy API server
ENDED = {"Complete", "Failed", "ValidationFailed", "Suspended"}
NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")

REMEDIES = {
    401: "Check the step's token for Kubernetes' API.",
    403: "Bind the role leverwise-rayjobs to the account that Kubeflow runs its steps as.",
    404: "Install the KubeRay operator.",
}


class JobFailedError(LeverwiseError):
    """The RayJob ended badly: by a fault of its own, a full quota or a lost node."""


def optimize_on_kuberay(template: str, job: Job, student: Path, target: Path) -> None:
    """The job and this step share only a folder in the state's storage.

    Its name comes from the run, so a retried step follows any job that is still going.
    """
    name = f"leverwise-{job.run}"
    exchange = f"{Shared.EXCHANGE.of(job.project.home)}/{name}"
    storage.upload(job.folder, f"{exchange}/job")
    storage.upload(student, f"{exchange}/student")
    body = manifest(
        template,
        name,
        exchange,
        processors_for(job.inputs.limits(job.config.budget), job.config.optimizer),
    )
    _place(body, job.config.cluster)
    try:
        Launcher(*_connect()).run(body)
    except JobFailedError:
        storage.remove(exchange)
        raise
    if not storage.exists(f"{exchange}/solution/record.json"):
        raise LeverwiseError(f"The RayJob {name} succeeded, but left no solution in {exchange}.")
    storage.download(f"{exchange}/solution", target)
    storage.remove(exchange)


def rehearse(template: str) -> str:
    """Make each of the launcher's calls so that nothing changes. Raises what would stop it."""
    api, namespace = _connect()
    Launcher(api, namespace).rehearse(manifest(template, "leverwise-rehearsal", "nowhere", 1))
    return f"RayJobs can be created, read and deleted in the namespace {namespace}."


def manifest(template: str, name: str, exchange: str, processors: int) -> dict[str, Any]:
    """The template with this pod's image, and as many workers as give `processors`."""
    if pod.IMAGE not in os.environ:
        raise LeverwiseError(f"Set {pod.IMAGE} to the image for the RayJob's pods.")
    try:
        body = yaml.safe_load(template)
        spec, cluster = body["spec"], body["spec"]["rayClusterSpec"]
        spec.setdefault("activeDeadlineSeconds", DEADLINE_SECONDS)
        spec["entrypoint"] = shlex.join(["python3", "-m", ENTRYPOINT, exchange])
        for each in _pod_templates(spec):
            each["spec"]["containers"][0]["image"] = os.environ[pod.IMAGE]
        for group in cluster["workerGroupSpecs"][:1]:
            group["replicas"] = _replicas(group, processors)
        body["metadata"]["name"] = name
    except (yaml.YAMLError, LookupError, TypeError, ValueError) as error:
        raise LeverwiseError(
            f"The RayJob's template cannot be filled in ({type(error).__name__}: {error}). Compare "
            "the ConfigMap leverwise-rayjob with manifests/base/rayjob.yaml."
        ) from error
    if pod.UID in os.environ:  # Kubernetes then deletes the job with this pod
        owner = {"name": os.environ[pod.NAME], "uid": os.environ[pod.UID]}
        body["metadata"]["ownerReferences"] = [{"apiVersion": "v1", "kind": "Pod", **owner}]
    return dict(body)


def _place(body: dict[str, Any], cluster: Cluster) -> None:
    """Give its pods the steps' pull secrets and placement, where the template has none."""
    placement = {
        "imagePullSecrets": [{"name": name} for name in cluster.pull_secrets],
        "tolerations": [each.model_dump(exclude_none=True) for each in cluster.tolerations],
        "nodeSelector": cluster.node_selector,
    }
    for template in _pod_templates(body["spec"]):
        template["spec"] = {k: v for k, v in placement.items() if v} | template["spec"]


def _pod_templates(spec: dict[str, Any]) -> list[dict[str, Any]]:
    groups = [spec["rayClusterSpec"]["headGroupSpec"], *spec["rayClusterSpec"]["workerGroupSpecs"]]
    return [spec["submitterPodTemplate"], *(group["template"] for group in groups)]


def _replicas(group: dict[str, Any], processors: int) -> int:
    """KubeRay gives a worker the processors of its limit, or else of its request."""
    resources = group["template"]["spec"]["containers"][0].get("resources", {})
    each = parse_quantity((resources.get("requests", {}) | resources.get("limits", {}))["cpu"])
    wanted = max(math.ceil(processors / math.ceil(each)), group.get("minReplicas", 0))
    return int(min(wanted, group.get("maxReplicas", wanted)))


class Launcher:
    """RayJobs in one namespace, through Kubernetes' API."""

    def __init__(self, api: Any, namespace: str) -> None:
        self._api, self._place = api, (GROUP, VERSION, namespace, PLURAL)

    def run(self, body: dict[str, Any]) -> None:
        name = body["metadata"]["name"]
        deadline = time.monotonic() + body["spec"]["activeDeadlineSeconds"] + GRACE_SECONDS
        with _terminable():
            try:
                self._create(body)
                while not self._has_succeeded(name):
                    if time.monotonic() > deadline:
                        raise JobFailedError(
                            f"The RayJob {name} timed out. Check that its pods can be scheduled, "
                            "or raise the template's activeDeadlineSeconds."
                        )
                    time.sleep(POLL_SECONDS)
            finally:
                # If this cannot get through, the job's owner and deletion rules clean up.
                with suppress(LeverwiseError):
                    self._call(self._api.delete_namespaced_custom_object, name, harmless=404)

    def rehearse(self, body: dict[str, Any]) -> None:
        """The server checks the right to a call before it looks for the object."""
        name = body["metadata"]["name"]
        self._create(body, dry_run="All")
        self._call(self._api.get_namespaced_custom_object, name, harmless=404)
        self._call(self._api.delete_namespaced_custom_object, name, harmless=404, dry_run="All")

    def _create(self, body: dict[str, Any], **options: str) -> None:
        """Unless it is strict, the server drops a misspelt field without a word."""
        create = self._api.create_namespaced_custom_object
        self._call(create, body, harmless=409, field_validation="Strict", **options)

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

    def _call(
        self, method: Callable[..., Any], argument: Any, harmless: int, **options: str
    ) -> Any:
        """None where the server answers with the `harmless` status."""
        for attempt in range(ATTEMPTS):
            time.sleep(POLL_SECONDS * attempt)
            try:
                return method(*self._place, argument, _request_timeout=30, **options)
            except client.ApiException as error:
                if error.status == harmless:
                    return None
                reason = f"{error.status} {error.reason}: {_message(error.body):.400}"
                if error.status < 500 and error.status not in (0, 429):
                    remedy = REMEDIES.get(error.status, "Mend the ConfigMap leverwise-rayjob.")
                    raise LeverwiseError(
                        f"Kubernetes refused the RayJob ({reason}). {remedy} Or do without one: "
                        "set `optimizer.ray: never`."
                    ) from error
            except HTTPError as error:
                reason = str(error)
        raise LeverwiseError(f"Kubernetes' API does not answer ({reason}). Run again.")


def _message(body: str | None) -> str:
    """Of a Kubernetes `Status`, unless a proxy or a missing definition gave plain text."""
    with suppress(ValueError, TypeError, KeyError):
        return str(json.loads(body or "")["message"])
    return str(body).strip()


def _connect() -> tuple[Any, str]:
    if "KUBERNETES_SERVICE_HOST" in os.environ and "KUBECONFIG" not in os.environ:
        config.load_incluster_config()
        return client.CustomObjectsApi(), NAMESPACE.read_text().strip()
    file = os.environ.get("KUBECONFIG")
    try:
        context = config.list_kube_config_contexts(file)[1]["context"]
    except config.ConfigException as error:
        raise LeverwiseError(
            f"{pod.RAYJOB} is set, but there is no cluster to run it on ({error}). Unset it, or "
            "set KUBECONFIG."
        ) from error
    api = client.CustomObjectsApi(config.new_client_from_config(file))
    return api, context.get("namespace", "default")


@contextmanager
def _terminable() -> Iterator[None]:
    """SIGTERM would otherwise skip every clean-up. Kubeflow's launcher may not wait for one."""

    def stop(*_: object) -> None:
        raise SystemExit(128 + signal.SIGTERM)

    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
