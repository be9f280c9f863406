"""Registries that grant few rights, refuse some tags, or cannot delete."""

import pytest
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from mlflow.protos.databricks_pb2 import PERMISSION_DENIED
from mlflow.store.artifact.local_artifact_repo import LocalArtifactRepository

from leverwise.config.platform import Platform
from leverwise.errors import LeverwiseError
from leverwise.model_registry import tracking
from leverwise.model_registry.registry import Registry
from leverwise.model_registry.version import CHALLENGER, LONGEST_TAG, joined_tags, split_tags

DENIED = MlflowException("Permission denied", PERMISSION_DENIED)


def raising(error):
    def call(*_):
        if error:
            raise error

    return call


@pytest.fixture
def registry(tmp_path):
    return Registry("leverwise", str(tmp_path))


@pytest.fixture
def run(registry):
    experiment = tracking.experiment(registry.connection, Platform())
    info = registry.client.create_run(experiment.experiment_id).info
    registry.client.log_text(info.run_id, "a model", "student/MLmodel")
    return info


def test_the_right_to_edit_is_enough_to_promote(registry, run, monkeypatch):
    version = registry.get(str(registry.register(run, {"gate": "passed"})))
    registry.set_alias(CHALLENGER, version)
    with monkeypatch.context() as patch:
        patch.setattr(MlflowClient, "delete_registered_model_alias", raising(DENIED))
        patch.setattr(MlflowClient, "delete_model_version_tag", raising(DENIED))
        registry.promote(version)
    assert registry.champion().aliases == ["challenger", "champion"]
    registry.promote(version)
    assert registry.champion().aliases == ["champion"]


@pytest.mark.parametrize("shift", range(8))
def test_no_piece_of_a_tag_starts_or_ends_with_a_space(shift):
    tags = {"checks": "x" * shift + "a  is\nb " * 400 + ".", "empty": "", "one": "1"}
    pieces = split_tags(tags | {"reason": " as I said "})
    assert all(piece == piece.strip() and len(piece) <= LONGEST_TAG for piece in pieces.values())
    assert joined_tags(pieces) == tags | {"reason": "as I said"}


def test_files_are_deleted_once_and_a_collected_run_is_no_failure(registry, run, monkeypatch):
    assert tracking.delete_files(registry.connection, run.run_id)
    assert not registry.client.list_artifacts(run.run_id)
    absent = MlflowException("No such file or directory")
    monkeypatch.setattr(LocalArtifactRepository, "delete_artifacts", raising(absent))
    assert tracking.delete_files(registry.connection, run.run_id)
    registry.client.delete_run(run.run_id)
    registry.client._tracking_client.store._hard_delete_run(run.run_id)  # as `mlflow gc` does
    assert tracking.delete_files(registry.connection, run.run_id)


@pytest.mark.parametrize(
    "answer", [NotImplementedError(), MlflowException("Not implemented yet"), None]
)
def test_a_store_that_cannot_delete_stops_nothing(registry, run, monkeypatch, answer):
    monkeypatch.setattr(LocalArtifactRepository, "delete_artifacts", raising(answer))
    assert not tracking.delete_files(registry.connection, run.run_id)


def test_a_refusal_to_delete_is_told(registry, run, monkeypatch):
    monkeypatch.setattr(LocalArtifactRepository, "delete_artifacts", raising(DENIED))
    with pytest.raises(LeverwiseError, match="refuses this user"):
        tracking.delete_files(registry.connection, run.run_id)
