"""MLflow's variables mean what they mean to MLflow."""

import shutil
from pathlib import Path

import mlflow
import pandas as pd
import pytest

from leverwise.components import preflight, steps
from leverwise.components.job import Project
from leverwise.config.platform import Platform
from leverwise.errors import without_secrets
from leverwise.model_registry import tracking
from leverwise.model_registry.connection import Connection, empty_database, every
from leverwise.model_registry.registry import Registry
from leverwise.runtime import storage
from leverwise.smoothing.distil import Student
from tests.support import services, worlds


def test_a_run_with_its_own_registry_experiment_artifacts_and_three_part_name(
    world, tmp_path, monkeypatch
):
    tracked, registered = (f"sqlite:///{tmp_path}/{name}.db" for name in ("runs", "models"))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracked)
    monkeypatch.setenv("MLFLOW_REGISTRY_URI", registered)
    train = steps.train

    def train_with_curves(job, rows, target):
        train(job, rows, target)
        curves = pd.DataFrame({"step": [0, 5, 9], "loss: a/b": [3.0, None, 1.0]})
        curves.to_parquet(target / "estimator/curves.parquet")

    monkeypatch.setattr(steps, "train", train_with_curves)
    settings = {"experiment": "/Shared/budgets", "artifacts": f"{tmp_path}/shared"}
    config = worlds.write(world, tmp_path, name="main.marketing.budget", mlflow=settings)
    assert worlds.weekly(config)["status"] == "promoted"

    client = mlflow.MlflowClient(tracked, registered)
    version = client.get_model_version_by_alias("main.marketing.budget", "champion")
    assert version.source.startswith(f"{tmp_path}/shared/")
    assert not mlflow.MlflowClient(tracked, tracked).search_registered_models()
    run = client.get_run(version.run_id).info
    assert client.get_experiment(run.experiment_id).name == "/Shared/budgets"
    curve = client.get_metric_history(run.run_id, "loss_ a_b")
    assert [(point.step, point.value) for point in curve] == [(0, 3.0), (9, 1.0)]
    assert not (tmp_path / ".leverwise/mlflow.db").exists()
    worlds.invoke("plan", config)


@pytest.mark.parametrize("uri", ["databricks", "databricks://team", "https://a.invalid", "/runs"])
def test_a_store_that_places_artifacts_itself_is_left_to(uri, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    assert Connection(str(tmp_path)).artifact_root is None


def test_a_file_store_works_where_mlflow_allows_one(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "mlruns").as_uri())
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    assert worlds.weekly(worlds.write(worlds.small(), tmp_path))["status"] == "promoted"
    assert list(tmp_path.glob("mlruns/*/*/artifacts/student/MLmodel"))
    worlds.invoke("plan", tmp_path / "leverwise.yaml")


@pytest.mark.services
def test_models_in_a_shared_database_load_from_another_machine(world, tmp_path, monkeypatch):
    with services.postgres("mlflow") as url, services.s3("models") as aws:
        for name, value in (aws | {"MLFLOW_TRACKING_URI": f"{url}/mlflow"}).items():
            monkeypatch.setenv(name, value)
        project = Project.at(str(worlds.write(world, tmp_path / "private", name="private")))
        said = " ".join(check.advice for check in preflight.checks(project, project.open()))
        assert "Set `mlflow.artifacts`" in said and "dummy" not in said

        config = worlds.write(world, tmp_path / "here", mlflow={"artifacts": "s3://models/mlflow"})
        assert not [w for w in worlds.weekly(config)["warnings"] if "mlflow" in w]
        shutil.rmtree(tmp_path / "here")
        elsewhere = Registry("leverwise", str(tmp_path / "there"))
        assert elsewhere.load(Student, elsewhere.champion()).teacher.levers == world.levers


def test_a_moved_folder_takes_its_own_artifacts_along_and_no_others(tmp_path):
    fixed = Platform(name="other", mlflow={"artifacts": (tmp_path / "nfs/artifacts").as_uri()})
    for settings in (Platform(), fixed):
        tracking.experiment(Connection(str(tmp_path / "a")), settings)
    moved = Connection(str(shutil.copytree(tmp_path / "a", tmp_path / "b")))
    places = [tracking.experiment(moved, each).artifact_location for each in (Platform(), fixed)]
    assert places == [(tmp_path / "b/artifacts").as_uri(), fixed.mlflow.artifacts]


def test_the_state_folders_database_may_be_named_by_the_variable(published, monkeypatch):
    monkeypatch.chdir(published.parent)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///.leverwise/mlflow.db")
    source = Registry("leverwise", f"{published.parent}/.leverwise").champion().source
    assert source.startswith(published.parent.as_uri())


def test_versions_are_listed_without_mlflow_until_anyone_changes_them(published, monkeypatch):
    monkeypatch.setattr(storage, "SETTLED_SECONDS", 0.05)
    home = f"{published.parent}/.leverwise"
    for _ in range(2):  # the first follows the copy, which changes the database
        Registry("leverwise", home).versions()
    unopened = Registry("leverwise", home)
    assert unopened.champion().version == 1
    assert "client" not in vars(unopened.connection)
    uri = f"sqlite:///{Path(home, 'mlflow.db')}"
    mlflow.MlflowClient(uri, uri).delete_registered_model_alias("leverwise", "champion")
    assert unopened.champion() is None


def test_every_page_of_a_search_is_read(published):
    client = Registry("leverwise", f"{published.parent}/.leverwise").client
    assert len(list(every(client.search_registered_models, max_results=1))) == 2


def test_no_password_is_shown():
    assert (
        without_secrets("postgresql://me:p@ss@db:5432/x?password=p&a=b")
        == "postgresql://db:5432/x?password=&a=b"
    )


def test_a_first_opening_that_is_cut_short_leaves_no_half_made_database(tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("alembic.command.upgrade", stop)  # by then MLflow has made its first tables
        patch.setattr(f"{Connection.__module__}.empty_database", empty_database.__wrapped__)
        with pytest.raises(KeyboardInterrupt):
            Connection(str(tmp_path)).client.search_experiments()
    assert not list(tmp_path.iterdir())
    assert Connection(str(tmp_path)).client.get_experiment("0").name == "Default"
