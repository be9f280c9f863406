"""The manual's commands, the manifests and the RayJob launcher, on a real Kubernetes API server."""

import subprocess
import sys
from types import SimpleNamespace

import pytest

from leverwise.components import pod, rayjob
from leverwise.errors import LeverwiseError
from tests.support import services
from tests.support.control_plane import control_plane

pytestmark = pytest.mark.services
KINDS = [("example", "kubeflow", "pipeline-runner"), ("multi-user", "budgets", "default-editor")]
LAUNCH = """
import os
from leverwise.components import rayjob
rayjob.POLL_SECONDS = 0.1
body = rayjob.manifest(os.environ["LEVERWISE_RAYJOB"], "leverwise-1", "s3://b/x", 1)
rayjob.Launcher(*rayjob._connect()).run(body)
"""


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    with control_plane(tmp_path_factory.mktemp("kubernetes")) as plane:
        for kind in KINDS:
            plane.install(*kind)
        yield plane


@pytest.fixture(params=KINDS, ids=lambda kind: kind[0])
def step(request, plane, monkeypatch):
    """The environment of a step, under its kind of Kubeflow's default account."""
    _, namespace, account = request.param
    template = plane.provided(namespace)["leverwise-rayjob"]["rayjob.yaml"]
    config = plane.write_config(account, plane.token(namespace, account), namespace)
    for name, value in {"KUBECONFIG": config, pod.RAYJOB: template, pod.IMAGE: "ours:1"}.items():
        monkeypatch.setenv(name, value)

    def jobs():
        return plane.get(namespace, "rayjobs")["items"]

    def launch():
        process = subprocess.Popen([sys.executable, "-c", LAUNCH])
        services.wait_until(lambda: jobs() or process.poll(), "the RayJob")
        assert jobs()
        return process

    return SimpleNamespace(
        namespace=namespace, account=account, template=template, jobs=jobs, launch=launch
    )


def as_pod(template, name):
    return {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": template["spec"]}


def test_every_pod_is_admitted_under_the_restricted_standard(plane, step):
    workloads = plane.get(step.namespace, "cronjobs,deployments")["items"]
    job = rayjob.manifest(step.template, "leverwise-1", "s3://b/x", 1)["spec"]
    cluster = job["rayClusterSpec"]
    specs = [w["spec"].get("jobTemplate", w)["spec"] for w in workloads]
    specs += [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]
    templates = [job["submitterPodTemplate"], *(spec["template"] for spec in specs)]
    assert len(templates) == 7
    for template in templates:
        plane.create(step.namespace, as_pod(template, "trial"), "--dry-run=server")


def test_the_role_allows_exactly_the_calls_in_the_audit_log(plane, step):
    rayjob.rehearse(step.template)
    assert not step.jobs()
    process, succeeded = step.launch(), '{"status": {"jobStatus": "SUCCEEDED"}}'
    patch = ["--subresource=status", "--type=merge", "-p", succeeded]
    plane.kubectl("patch", "-n", step.namespace, "rayjob/leverwise-1", *patch)
    assert process.wait() == 0
    assert not step.jobs()
    (rule,) = plane.get(step.namespace, "role/leverwise-rayjobs")["rules"]
    allowed = {(*rule["apiGroups"], *rule["resources"], verb) for verb in rule["verbs"]}
    assert plane.calls(step.account) == allowed


def test_a_misspelt_field_and_another_account_are_refused(plane, step, monkeypatch):
    with pytest.raises(LeverwiseError, match=r"unknown field.*ConfigMap leverwise-rayjob"):
        rayjob.rehearse(step.template.replace("preRunningDeadline", "preRunDeadline"))
    token = plane.token(step.namespace, "leverwise-service")
    monkeypatch.setenv("KUBECONFIG", plane.write_config("other", token, step.namespace))
    with pytest.raises(LeverwiseError, match=r"403.*role leverwise-rayjobs"):
        rayjob.rehearse(step.template)


def test_a_step_that_is_killed_outright_loses_its_job_with_its_pod(plane, step, monkeypatch):
    template = plane.get(step.namespace, "deployment/leverwise-mlflow")["spec"]["template"]
    own = plane.create(step.namespace, as_pod(template, "optimize"))["metadata"]
    monkeypatch.setenv(pod.NAME, own["name"])
    monkeypatch.setenv(pod.UID, own["uid"])
    (process := step.launch()).kill()
    process.wait()
    assert step.jobs()
    plane.kubectl("delete", "-n", step.namespace, "pod/optimize")
    services.wait_until(lambda: not step.jobs(), "the garbage collector")


def test_only_in_a_profile_may_the_cronjobs_start_runs(plane):
    def may(namespace):
        asked = {"namespace": namespace, "group": "pipelines.kubeflow.org", "resource": "runs"}
        user = f"system:serviceaccount:{namespace}:leverwise-service"
        review = {"apiVersion": "authorization.k8s.io/v1", "kind": "SubjectAccessReview"}
        review["spec"] = {"user": user, "resourceAttributes": asked | {"verb": "create"}}
        return plane.create(namespace, review)["status"]["allowed"]

    assert (may("kubeflow"), may("budgets")) == (False, True)
