"""The components as others meet them: from their YAML, and in a pod's environment."""

import json
import os
import subprocess
import sys

import pytest
import yaml

from leverwise.components import events, kubeflow, pod
from leverwise.runtime import workers
from tests.support import apis, worlds

# A team's own pipeline. It knows the YAML file, and imports nothing of Leverwise.
THEIRS = """
import sys
from kfp import components, dsl, local

validate = components.load_component_from_file("validate.yaml")

@dsl.component(base_image="python:3.11", install_kfp_package=False)
def levers(job: dsl.Input[dsl.Dataset]) -> list:
    import json
    return json.load(open(job.path + "/job.json"))["config"]["markets"]["levers"]

@dsl.pipeline
def theirs(config: str) -> list:
    return levers(job=validate(config=config, plans=False).outputs["job"]).output

sys.executable = "python3"  # kfp.local pastes it into a shell's command, unquoted
local.init(local.SubprocessRunner(use_venv=False))
open("levers.txt", "w").write(",".join(theirs(config=sys.argv[1]).output))
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("components")
    worlds.invoke("compile", "--components", "--image", "ours:1", "--out", folder)
    return folder


def test_every_component_is_written_with_its_description_and_the_image(folder):
    defined = {name for name, value in vars(kubeflow).items() if hasattr(value, "component_spec")}
    assert {file.stem for file in folder.glob("*.yaml")} == defined
    for file in folder.glob("*.yaml"):
        assert "\n# Description: " in file.read_text()
        (executor,) = yaml.safe_load(file.read_text())["deploymentSpec"]["executors"].values()
        assert executor["container"]["image"] == "ours:1"
    assert kubeflow.validate.component_spec.implementation.container.image == kubeflow.IMAGE


def test_another_teams_pipeline_loads_and_runs_one(folder, world, tmp_path):
    (folder / "theirs.py").write_text(THEIRS)
    env = os.environ | {"PATH": f"{worlds.BIN}{os.pathsep}{os.environ['PATH']}"}
    line = [sys.executable, "theirs.py", worlds.write(world, tmp_path)]
    subprocess.run(line, cwd=folder, env=env, check=True)
    assert (folder / "levers.txt").read_text().split(",") == world.levers


def test_a_missing_right_to_rayjobs_stops_the_first_step(world, tmp_path, monkeypatch):
    def validate(name, **sections):
        config = worlds.write(world, tmp_path / name, **sections)
        job = kubeflow.Dataset(uri=str(tmp_path / name / "job"))
        job.path = job.uri
        kubeflow.validate.python_func(str(config), job)

    with apis.Kubernetes() as api:
        monkeypatch.setenv("KUBECONFIG", api.write_config(tmp_path / "kubeconfig"))
        monkeypatch.setenv(pod.RAYJOB, (worlds.ROOT / "manifests/base/rayjob.yaml").read_text())
        monkeypatch.setenv(pod.IMAGE, "ours:1")
        api.faults = {"POST": [403]}
        validate("without", optimizer={"ray": "never"})
        validate("small")
        assert not api.calls
        for sections in ({"optimizer": {"ray": "always"}}, {"cluster": {"rayjob_from_seconds": 0}}):
            api.faults = {"POST": [403]}
            with pytest.raises(Exception, match="role leverwise-rayjobs"):
                validate(*sections, **sections)


@pytest.mark.parametrize(
    ("given", "used"),
    [
        ({}, ["kubeflow's", "kubeflow's"]),
        ({"AWS_ACCESS_KEY_ID": "ours"}, ["ours", None]),
        ({"AWS_ACCESS_KEY_ID": "ours", "AWS_SESSION_TOKEN": "token"}, ["ours", "token"]),
    ],
)
def test_a_step_uses_its_own_storage_keys_or_else_the_pods(monkeypatch, given, used):
    names = ["AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN"]
    for name in names:
        monkeypatch.setenv(name, "kubeflow's")
    for name, value in given.items():
        monkeypatch.setenv(pod.variable(name), value)
    assert events.step(lambda: [os.environ.get(name) for name in names])() == used


def test_an_endpoint_for_s3_alone_leaves_the_login_of_a_pods_role_to_aws(monkeypatch):
    import boto3

    monkeypatch.setattr(os, "environ", {"AWS_ENDPOINT_URL": "http://127.0.0.1:1"})  # Kubeflow's
    os.environ[pod.variable("AWS_ENDPOINT_URL_S3")] = "http://127.0.0.1:2"
    pod.adopt_storage()
    session = boto3.Session("dummy", "dummy", region_name="eu-west-1")
    assert session.client("s3").meta.endpoint_url == "http://127.0.0.1:2"
    assert session.client("sts").meta.endpoint_url.endswith("amazonaws.com")


def test_a_storage_setting_that_no_step_would_get_is_found(monkeypatch):
    for name in ("AWS_ROLE_ARN", "AWS_ENDPOINT_URL_S3", "AWS_MAX_ATTEMPTS"):
        monkeypatch.setenv(name, "set")
    assert pod.not_passed_on([]) == ["AWS_MAX_ATTEMPTS"]
    assert pod.not_passed_on(["AWS_MAX_ATTEMPTS"]) == []


def test_a_pod_starts_no_ray_of_its_own_unasked(monkeypatch):
    monkeypatch.setattr(workers.machine, "processors", lambda: 8)
    assert workers.wants_ray("auto", 1e4)
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
    assert not workers.wants_ray("auto", 1e4)


def test_metrics_are_numbers_that_strict_json_can_hold():
    shown = events.figures(
        {"gain": 2.5, "rounds": 3, "gap": None, "low": float("nan"), "week": "x"}
    )
    assert json.dumps(shown, allow_nan=False) == '{"gain": 2.5, "rounds": 3}'
