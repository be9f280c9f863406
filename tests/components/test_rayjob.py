import os
import signal
from types import SimpleNamespace

import numpy as np
import pytest

from leverwise import records
from leverwise.components import pod, rayjob, steps
from leverwise.components.job import Job, Project
from leverwise.config.platform import Cluster
from leverwise.config.schema import Optimizer
from leverwise.errors import LeverwiseError
from leverwise.planning.planner import Choice
from leverwise.runtime import storage
from tests.support import apis, problems, worlds

TEMPLATE = (worlds.ROOT / "manifests/base/rayjob.yaml").read_text()
NAME = "leverwise-20260105-060000-abcdef"
RUNNING = {"jobDeploymentStatus": "Running", "jobStatus": "RUNNING"}
SUCCEEDED = {"jobDeploymentStatus": "Complete", "jobStatus": "SUCCEEDED"}


def limits_of(cities):
    ones = np.ones((cities, 3))
    return problems.limits(ones, 0 * ones, 2 * ones)


@pytest.fixture
def step(tmp_path, monkeypatch):
    """`run(*statuses)` is the step, while KubeRay reports those statuses in turn."""
    for name in ("job", "student"):
        storage.write(f"{tmp_path}/{name}/record.json", name.encode())
    project, exchange = SimpleNamespace(home=f"{tmp_path}/home"), tmp_path / "home/exchange" / NAME
    job = SimpleNamespace(
        run=NAME.removeprefix("leverwise-"),
        folder=tmp_path / "job",
        project=project,
        inputs=SimpleNamespace(limits=lambda _: limits_of(3)),
        config=SimpleNamespace(
            budget=None, optimizer=Optimizer(), cluster=Cluster(pull_secrets=["ours"])
        ),
    )

    def run(*statuses, template=TEMPLATE):
        queue = list(statuses)

        def operator(_):
            status = queue.pop(0) if len(queue) > 1 else queue[0]
            if status == SUCCEEDED:
                storage.write(f"{exchange}/solution/record.json", b"solved")
            return status() if callable(status) else status

        api.operator = operator
        rayjob.optimize_on_kuberay(template, job, tmp_path / "student", tmp_path / "solution")
        return (tmp_path / "solution/record.json").read_text()

    with apis.Kubernetes() as api:
        monkeypatch.setenv("KUBECONFIG", api.write_config(tmp_path / "kubeconfig"))
        monkeypatch.setenv("LEVERWISE_IMAGE", "leverwise:test")
        monkeypatch.setattr(rayjob, "POLL_SECONDS", 0.001)
        yield SimpleNamespace(run=run, api=api, exchange=exchange, job=job)


def test_a_job_is_followed_fetched_and_removed(step):
    retrying = {"jobDeploymentStatus": "Retrying", "jobStatus": "FAILED"}
    assert (
        step.run(None, {"jobDeploymentStatus": "Initializing"}, retrying, RUNNING, SUCCEEDED)
        == "solved"
    )
    assert len(step.api.created) == 1
    assert not step.api.jobs
    assert not step.exchange.exists()
    head = step.api.created[0]["spec"]["rayClusterSpec"]["headGroupSpec"]["template"]["spec"]
    assert head["imagePullSecrets"] == [{"name": "ours"}]


@pytest.mark.parametrize(("least", "jobs"), [(300, 0), (0, 1)])
def test_a_small_solve_starts_no_job_and_a_failed_job_costs_no_plan(
    step, model, world, tmp_path, monkeypatch, least, jobs
):
    monkeypatch.setenv(pod.RAYJOB, TEMPLATE)
    step.api.operator = lambda _: {"jobDeploymentStatus": "Failed", "reason": "SubmissionFailed"}
    config = worlds.write(world, tmp_path / "team", cluster={"rayjob_from_seconds": least})
    steps.validate(Project.at(str(config)), tmp_path / "first", False)
    records.save(model._fitted.student, tmp_path / "surfaces")
    steps.optimize(Job(tmp_path / "first"), tmp_path / "surfaces", tmp_path / "solved")
    assert len(step.api.created) == jobs
    assert records.load(Choice, tmp_path / "solved").spend == pytest.approx(
        model.plan()._result.spend
    )


@pytest.mark.parametrize(
    "status",
    [
        {"jobDeploymentStatus": "Failed", "jobStatus": "FAILED", "reason": "AppFailed"},
        {"jobDeploymentStatus": "Failed", "jobStatus": "RUNNING", "reason": "DeadlineExceeded"},
        {"jobDeploymentStatus": "Complete", "jobStatus": "STOPPED"},
        {"jobDeploymentStatus": "ValidationFailed", "reason": "ValidationFailed"},
        {"jobDeploymentStatus": "Suspended"},
    ],
)
def test_any_other_ending_fails_with_its_message_and_a_retry_starts_another(step, status):
    with pytest.raises(LeverwiseError, match=f"{status['jobDeploymentStatus']}.*out of memory"):
        step.run(RUNNING, status | {"message": "out of memory"})
    assert step.run(RUNNING, SUCCEEDED) == "solved"
    assert len(step.api.created) == 2
    assert not step.api.jobs


def test_a_retried_step_follows_the_job_that_exists(step):
    step.api.jobs[NAME] = {"metadata": {"name": NAME}}
    assert step.run(RUNNING, SUCCEEDED) == "solved"
    assert not step.api.created


def test_dropped_connections_and_a_busy_server_start_no_second_job(step):
    step.api.faults = {
        "POST": [apis.DROP_AFTER],
        "GET": [apis.DROP] * 5 + [503, 429],
        "DELETE": [500],
    }
    assert step.run(RUNNING, SUCCEEDED) == "solved"
    assert len(step.api.created) == 1
    assert not step.api.jobs


@pytest.mark.parametrize(
    ("cities", "solver", "workers"),
    [(40, "cvxopt", 1), (20_000, "batched", 1), (9_000, "cvxopt", 5), (150_000, "cvxopt", 50)],
)
def test_the_job_is_sized_by_its_problem_within_the_templates_range(step, cities, solver, workers):
    step.job.inputs.limits = lambda _: limits_of(cities)
    step.job.config.optimizer = Optimizer(solver=solver)
    step.run(SUCCEEDED)
    (group,) = step.api.created[0]["spec"]["rayClusterSpec"]["workerGroupSpecs"]
    assert group["replicas"] == workers


@pytest.mark.parametrize(
    ("method", "status", "remedy"),
    [
        *((method, 403, "role leverwise-rayjobs") for method in ("POST", "GET", "DELETE")),
        ("POST", 404, "Install the KubeRay operator"),
        ("POST", 422, "ConfigMap leverwise-rayjob"),
    ],
)
def test_a_rehearsal_starts_nothing_and_gives_each_refusals_remedy(step, method, status, remedy):
    assert "budgets" in rayjob.rehearse(TEMPLATE)
    assert not step.api.created
    step.api.faults = {method: [status]}
    with pytest.raises(LeverwiseError, match=remedy):
        rayjob.rehearse(TEMPLATE)


@pytest.mark.parametrize("template", ["", "spec: [", TEMPLATE.replace("headGroup", "head")])
def test_a_broken_template_is_named(step, template):
    with pytest.raises(LeverwiseError, match="template cannot be filled in"):
        rayjob.rehearse(template)


def test_the_job_belongs_to_its_steps_pod(step, monkeypatch):
    monkeypatch.setenv(pod.NAME, "weekly-1")
    monkeypatch.setenv(pod.UID, "7")
    step.run(SUCCEEDED)
    (owner,) = step.api.created[0]["metadata"]["ownerReferences"]
    assert owner == {"apiVersion": "v1", "kind": "Pod", "name": "weekly-1", "uid": "7"}


def test_a_server_that_never_answers_is_given_up_on(step):
    step.api.faults = {"POST": [apis.DROP] * 20}
    with pytest.raises(LeverwiseError, match="does not answer"):
        step.run(SUCCEEDED)


def test_a_job_that_never_ends_times_out_and_is_removed(step, monkeypatch):
    monkeypatch.setattr(rayjob, "GRACE_SECONDS", 0)
    with pytest.raises(LeverwiseError, match="timed out"):
        step.run(RUNNING, template=TEMPLATE.replace("Seconds: 3600", "Seconds: 0"))
    assert not step.api.jobs


def test_a_cancelled_step_removes_its_job(step):
    with pytest.raises(SystemExit):
        step.run(RUNNING, lambda: os.kill(os.getpid(), signal.SIGTERM), RUNNING)
    assert step.api.created
    assert not step.api.jobs


def test_a_job_deleted_by_someone_else_fails_the_step(step):
    with pytest.raises(LeverwiseError, match="was deleted"):
        step.run(step.api.jobs.clear)


def test_the_role_allows_exactly_the_calls_that_are_made(step):
    import yaml

    step.run(RUNNING, SUCCEEDED)
    verbs = {"POST": "create", "GET": "get", "DELETE": "delete"}
    made = {
        (path.split("/")[2], path.split("/")[6], verbs[method]) for method, path in step.api.calls
    }
    objects = yaml.safe_load_all((worlds.ROOT / "manifests/base/access.yaml").read_text())
    (rules,) = (
        o["rules"]
        for o in objects
        if o["kind"] == "Role" and o["metadata"]["name"] == "leverwise-rayjobs"
    )
    assert made == {
        (g, r, v)
        for rule in rules
        for g in rule["apiGroups"]
        for r in rule["resources"]
        for v in rule["verbs"]
    }
