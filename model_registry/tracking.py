"""The MLflow experiment, and the run that shows how one week's model was made and judged."""

import json
import math
import re
import secrets
import shlex
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from leverwise.config.platform import Platform
from leverwise.errors import LeverwiseError, explain, without_secrets
from leverwise.model_registry.connection import (
    FIXED_ARTIFACTS,
    SHARED_DATABASES,
    Connection,
    if_exists,
    local_path,
)
from leverwise.runtime import storage


@dataclass(frozen=True)
class Run:
    """What a run shows."""

    folder: Path  # its files, with the packaged `estimator` and `student` among them
    tags: Mapping[str, str]
    parameters: Mapping[str, Any]
    metrics: Mapping[str, float]
    curves: pd.DataFrame | None  # `step`, and a column for each metric of training
    datasets: Mapping[str, tuple[str, pd.DataFrame]]  # by name: where it is from, and its rows


def experiment(connection: Connection, settings: Platform) -> Any:
    """The configuration's experiment, made if there is none."""
    client, name = connection.client, settings.mlflow.experiment or settings.name
    with connection.explained(connection.tracking_uri):
        if connection.tracking_uri.startswith("databricks") and not name.startswith("/"):
            raise LeverwiseError(
                "On Databricks an experiment is a path. Set `mlflow.experiment` to one, such as "
                f"/Shared/{name}."
            )
        if (found := client.get_experiment_by_name(name)) is None:
            fixed = settings.mlflow.artifacts
            tags = {FIXED_ARTIFACTS: "true"} if fixed else {}
            number = client.create_experiment(name, fixed or connection.artifact_root, tags)
            found = client.get_experiment(number)
    if found.lifecycle_stage != "active":
        raise LeverwiseError(
            f"The MLflow experiment {name!r} was deleted. Bring it back with "
            f"`MLFLOW_TRACKING_URI={shlex.quote(without_secrets(connection.tracking_uri))} mlflow "
            f"experiments restore --experiment-id {found.experiment_id}`, or name another in "
            "`mlflow.experiment`."
        )
    return found


def try_writing(connection: Connection, experiment: Any) -> None:
    """Tag the experiment, store a file where its runs store theirs, and fetch that again."""
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    with connection.explained(connection.tracking_uri):
        connection.client.set_experiment_tag(experiment.experiment_id, "leverwise", "weekly runs")
    location = experiment.artifact_location
    if (
        connection.tracks_in_state
        and connection.registry_uri.startswith("http")
        and local_path(location)
    ):
        raise LeverwiseError(
            f"The registry at {connection.identity} takes no model from this machine's disk. Set "
            "MLFLOW_TRACKING_URI to that server too."
        )
    if location.startswith("dbfs:/databricks/mlflow-tracking"):  # open to a run alone
        return
    name = f"probe-{secrets.token_hex(4)}"
    try:
        store = get_artifact_repository(location, tracking_uri=connection.tracking_uri)
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, name).write_text(name)
            store.log_artifact(f"{scratch}/{name}")
            Path(scratch, name).unlink()
            store.download_artifacts(name, scratch)
    except Exception as error:
        raise LeverwiseError(
            f"MLflow's files cannot be kept in {without_secrets(location)}: "
            f"{without_secrets(explain(error))[:300]}. "
            "Allow this user to read and write there, or set `mlflow.experiment` to a new name "
            "and `mlflow.artifacts` to another place."
        ) from error
    with suppress(Exception):  # a run never deletes, so it needs no such right
        store.delete_artifacts(name)


def privacy_warnings(connection: Connection, location: str) -> list[str]:
    """For files that only this machine can read, in a store that others use."""
    if not (
        connection.registry_uri.startswith(("http", *SHARED_DATABASES)) and local_path(location)
    ):
        return []
    return [
        f"The registry at {connection.identity} is shared, but the models' files are "
        "on this machine's disk, so others may be unable to load them. Set "
        "`mlflow.artifacts` to shared storage, and `mlflow.experiment` to a new name."
    ]


def log(connection: Connection, settings: Platform, run: Run) -> Any:
    """Returns the `RunInfo`."""
    from mlflow.entities import Param

    client, number = connection.client, experiment(connection, settings).experiment_id
    with connection.explained(connection.tracking_uri):
        name = f"week of {run.tags['week']}"
        tags = {key: value for key, value in run.tags.items() if key != "gate_checks"}
        info = client.create_run(number, tags=tags, run_name=name).info
        status = "FAILED"
        try:
            points = [(0, run.metrics)]
            if run.curves is not None:
                points += [(row.pop("step"), row) for row in run.curves.to_dict("records")]
            parameters = [Param(_key(k), str(v)[:5000]) for k, v in run.parameters.items()]
            client.log_batch(info.run_id, _metrics(points, info.start_time), parameters)
            client.log_inputs(info.run_id, [_dataset(k, *v) for k, v in run.datasets.items()])
            client.log_artifacts(info.run_id, str(run.folder))
            status = "FINISHED"
        finally:
            client.set_terminated(info.run_id, status)
    return info


def attach(
    connection: Connection, run_id: str, files: Mapping[str, bytes], metrics: Mapping[str, float]
) -> None:
    """Add a plan's files and figures to its run."""
    client = connection.client
    with connection.explained(connection.tracking_uri), tempfile.TemporaryDirectory() as scratch:
        for name, content in files.items():
            Path(scratch, name).write_bytes(content)
        client.log_artifacts(run_id, scratch, "plan")
        client.log_batch(run_id, _metrics([(0, metrics)], client.get_run(run_id).info.start_time))


def attached(connection: Connection, run_id: str, name: str) -> bytes:
    """One of the files that `attach` added."""
    return artifact(connection, run_id, f"plan/{name}")


def artifact(connection: Connection, run_id: str, path: str) -> bytes:
    """Any of a run's files."""
    with downloaded(connection, run_id, path) as file:
        return file.read_bytes()


@contextmanager
def downloaded(connection: Connection, run_id: str, path: str) -> Iterator[Path]:
    """A temporary copy of any of a run's files or folders."""
    with connection.explained(connection.tracking_uri), tempfile.TemporaryDirectory() as scratch:
        yield Path(connection.client.download_artifacts(run_id, path, scratch))


def tag(connection: Connection, run_id: str, tags: Mapping[str, str]) -> None:
    """Set tags on a run, cut to a length that MLflow accepts."""
    with connection.explained(connection.tracking_uri):
        for key, value in tags.items():
            connection.client.set_tag(run_id, key, value[:5000])


def delete_files(connection: Connection, run_id: str) -> bool:
    """Delete a run's artifacts. Its figures and tags stay, as the record of what was decided.

    Returns whether the files are gone: MLflow cannot delete from every kind of store.
    """
    from mlflow.exceptions import MlflowException
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    with connection.explained(connection.tracking_uri):
        run = if_exists(connection.client.get_run, run_id)
        if run is None:  # `mlflow gc` took it, with its files
            return True
        store = get_artifact_repository(run.info.artifact_uri, tracking_uri=connection.tracking_uri)
        if not store.list_artifacts():  # Azure's blobs raise where there is nothing to delete
            return True
        try:
            store.delete_artifacts()
        except (NotImplementedError, MlflowException) as error:
            if isinstance(error, MlflowException) and "Not implemented" not in str(error):
                raise
        return not store.list_artifacts()


def _metrics(points: list[tuple[int, Mapping[str, Any]]], milliseconds: int) -> list[Any]:
    from mlflow.entities import Metric

    return [
        Metric(_key(name), float(value), milliseconds, int(step))
        for step, values in points
        for name, value in values.items()
        if value is not None and math.isfinite(value)
    ]


def _key(name: str) -> str:
    """MLflow refuses most punctuation, and a name may hold a lever's."""
    return re.sub(r"[^\w. -]", "_", name)[:250]


def _dataset(name: str, place: str, rows: pd.DataFrame) -> Any:
    from mlflow.entities import Dataset, DatasetInput, InputTag

    kinds = {"f": "double", "i": "long", "b": "boolean", "M": "datetime"}
    columns = [{"name": c, "type": kinds.get(t.kind, "string")} for c, t in rows.dtypes.items()]
    dataset = Dataset(
        name,
        digest=f"{pd.util.hash_pandas_object(rows, index=False).to_numpy().sum():016x}",
        source_type=place.partition("://")[0] if storage.is_remote(place) else "local",
        source=json.dumps({"uri": place}),
        schema=json.dumps({"mlflow_colspec": columns}),
        profile=json.dumps({"num_rows": len(rows), "num_elements": int(rows.size)}),
    )
    return DatasetInput(dataset, [InputTag("mlflow.data.context", "training")])
