"""A pipeline on a Kubeflow cluster, through Kubeflow's own client."""

import io
import json
import os
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from leverwise.components.job import Project
from leverwise.errors import InputError, LeverwiseError
from leverwise.runtime import storage

SERVICE_ACCOUNT = "leverwise-pipeline"
ENDED = {"SUCCEEDED", "FAILED", "CANCELED", "SKIPPED"}
POLL_SECONDS = 10.0
RECENT_RUNS = 50


@dataclass(frozen=True)
class Run:
    id: str
    name: str
    state: str
    message: str = ""

    @classmethod
    def of(cls, found: Any) -> "Run":
        message = found.error.message if found.error else ""
        return cls(found.run_id, found.display_name, found.state or "PENDING", message or "")

    @property
    def ended(self) -> bool:
        return self.state in ENDED


@dataclass(frozen=True)
class Cluster:
    """Runs are grouped in the Kubeflow experiment `experiment`."""

    host: str
    image: str
    experiment: str
    namespace: str | None = None

    def submit(self, pipeline: str, project: Project, name: str) -> Run:
        """Start a run, unless one has this name already. Two never change one state at once."""
        from leverwise.pipelines.definitions import write_yaml

        require_remote(project)
        if same := self.find(name):
            return same
        if pipeline != "monitoring" and (other := self.busy_with()):
            raise LeverwiseError(f"The run {other.name} is still going. Submit again when it ends.")
        with tempfile.TemporaryDirectory() as scratch, self._explained():
            write_yaml(pipeline, self.image, package := Path(scratch, "pipeline.yaml"))
            started = self._client.run_pipeline(
                self._experiment_id,
                name,
                str(package),
                vars(project),
                enable_caching=False,
                service_account=SERVICE_ACCOUNT,
            )
        return Run.of(started)

    def find(self, name: str) -> Run | None:
        equals = {"key": "display_name", "operation": "EQUALS", "stringValue": name}
        return next(iter(self._runs(json.dumps({"predicates": [equals]}))), None)

    def busy_with(self) -> Run | None:
        going = (run for run in self._runs() if not run.ended)
        return next((run for run in going if not run.name.startswith("monitoring")), None)

    def wait(self, run: Run) -> Run:
        while not run.ended:
            time.sleep(POLL_SECONDS)
            with self._explained():
                run = Run.of(self._client.get_run(run.id))
        if run.state != "SUCCEEDED":
            said = f" {run.message}" if run.message else ""
            raise LeverwiseError(
                f"The run {run.name} ended as {run.state}.{said} See its logs in Kubeflow."
            )
        return run

    def _runs(self, matching: str | None = None) -> list[Run]:
        with self._explained():
            page = self._client.list_runs(
                page_size=RECENT_RUNS,
                sort_by="created_at desc",
                experiment_id=self._experiment_id,
                filter=matching,
            )
        return [Run.of(found) for found in page.runs or ()]

    @cached_property
    def _experiment_id(self) -> str:
        return str(
            self._client.create_experiment(self.experiment, namespace=self.namespace).experiment_id
        )

    @cached_property
    def _client(self) -> Any:
        from kfp.client import Client, ServiceAccountTokenVolumeCredentials

        token = os.environ.get("KF_PIPELINES_SA_TOKEN_PATH")  # multi-user Kubeflow
        credentials = ServiceAccountTokenVolumeCredentials(token) if token else None
        return Client(self.host, credentials=credentials)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from kfp_server_api import ApiException
        from urllib3.exceptions import HTTPError

        try:
            with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
                yield
        except ApiException as error:
            raise LeverwiseError(
                f"Kubeflow at {self.host} refused ({error.status} {error.reason}: "
                f"{error.body!s:.400}). Check --namespace, and your rights there."
            ) from error
        except (HTTPError, TimeoutError) as error:
            raise LeverwiseError(
                f"Kubeflow at {self.host} does not answer ({error}). Check --host. If it was "
                "reached, the run may have started: look there before you submit again."
            ) from error


def require_remote(project: Project) -> None:
    for what, location in vars(project).items():
        if not storage.is_remote(location):
            raise InputError(
                f"The cluster cannot see {location} (the {what}). Copy the configuration and its "
                "tables to object storage, and give their s3:// address."
            )
