"""`submit` and `watch --host`, through Kubeflow's client."""

import uuid

import pytest

from leverwise.errors import InputError, LeverwiseError
from leverwise.pipelines import cluster
from leverwise.runtime import storage
from tests.support import apis, worlds


@pytest.fixture
def kubeflow(monkeypatch):
    monkeypatch.setattr(cluster, "POLL_SECONDS", 0)
    with apis.Kubeflow() as api:
        yield api


@pytest.fixture
def config(world, tmp_path):
    storage.upload(worlds.write(world, tmp_path).parent, folder := f"memory://{uuid.uuid4().hex}")
    return f"{folder}/leverwise.yaml"


@pytest.mark.parametrize("pipeline", ["weekly", "backtest", "monitoring"])
def test_submit_sends_the_pipeline_with_its_image_account_and_places(kubeflow, config, pipeline):
    worlds.invoke(
        "submit", config, "--pipeline", pipeline, "--host", kubeflow.url, "--image", "ours:1"
    )
    (run,) = kubeflow.runs
    spec = run["pipeline_spec"]["pipeline_spec"]
    assert spec["pipelineInfo"]["name"] == f"leverwise-{pipeline}"
    assert {e["container"]["image"] for e in spec["deploymentSpec"]["executors"].values()} == {
        "ours:1"
    }
    assert not any(
        t["cachingOptions"].get("enableCache") for t in spec["root"]["dag"]["tasks"].values()
    )
    assert run["service_account"] == "leverwise-pipeline"
    assert run["runtime_config"]["parameters"]["config"] == config


def test_waiting_ends_with_success(kubeflow, config):
    kubeflow.states = ["RUNNING", "PAUSED", "SUCCEEDED"]
    assert "succeeded" in worlds.invoke("submit", config, "--host", kubeflow.url, "--wait")


@pytest.mark.parametrize("state", ["FAILED", "CANCELED", "SKIPPED"])
def test_waiting_reports_any_other_ending(kubeflow, config, state):
    kubeflow.states = ["RUNNING", "CANCELING", state]
    with pytest.raises(LeverwiseError, match=f"ended as {state}"):
        worlds.invoke("submit", config, "--host", kubeflow.url, "--wait")


@pytest.mark.parametrize(
    ("fault", "said"),
    [(403, "refused .403"), (409, "refused .409"), (apis.DROP, "does not answer")],
)
def test_a_failed_submission_is_explained(kubeflow, config, fault, said):
    kubeflow.faults = {"POST": [None, fault]}
    with pytest.raises(LeverwiseError, match=said):
        worlds.invoke("submit", config, "--host", kubeflow.url)
    assert not kubeflow.runs


def test_a_second_run_leaves_while_the_first_is_going(kubeflow, config):
    worlds.invoke("submit", config, "--host", kubeflow.url)
    with pytest.raises(LeverwiseError, match="still going"):
        worlds.invoke("submit", config, "--pipeline", "backtest", "--host", kubeflow.url)


def test_a_local_configuration_is_refused(kubeflow, tmp_path):
    with pytest.raises(InputError, match="cannot see"):
        worlds.invoke("submit", tmp_path / "leverwise.yaml", "--host", kubeflow.url)


@pytest.mark.parametrize("fault", [apis.DROP, apis.DROP_AFTER])
def test_watch_submits_once_for_each_change_even_over_a_dropped_connection(kubeflow, config, fault):
    def watch():
        return worlds.invoke("watch", config, "--once", "--host", kubeflow.url)

    kubeflow.faults = {"POST": [None, fault]}
    with pytest.raises(LeverwiseError):
        watch()
    watch()
    assert "still going" in watch()
    kubeflow.runs[0]["state"] = "SUCCEEDED"
    assert "Nothing has changed" in watch()
    assert len(kubeflow.runs) == 1
    storage.write(config, storage.read(config).replace(b"max_change: 0.4", b"max_change: 0.2"))
    assert "Submitted" in watch()
    assert len(kubeflow.runs) == 2


def test_watch_gives_up_on_runs_that_keep_failing(kubeflow, config):
    for _ in range(3):
        worlds.invoke("watch", config, "--once", "--host", kubeflow.url)
        kubeflow.runs[-1]["state"] = "FAILED"
    with pytest.raises(LeverwiseError, match="failed 3 times"):
        worlds.invoke("watch", config, "--once", "--host", kubeflow.url)
    assert len(kubeflow.runs) == 3
