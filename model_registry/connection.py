"""Where MLflow keeps things: a server if one is named, and otherwise the state folder."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import quote

from leverwise import storage
from leverwise.errors import InputError, LeverwiseError

_LOCATIONS = {
    "experiments": ["artifact_location"],
    "runs": ["artifact_uri"],
    "model_versions": ["source", "storage_location"],
}


def _set_defaults() -> None:
    """Quiet, and quick to give up: MLflow would otherwise try a dead server for minutes."""
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
    os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "ERROR")


def tracking_uri(home: str) -> str:
    if uri := os.environ.get("MLFLOW_TRACKING_URI"):
        return uri
    if storage.is_remote(home):
        raise InputError(
            f"The state is in {home}, where SQLite cannot be. Set MLFLOW_TRACKING_URI."
        )
    return "sqlite:///" + quote(f"{home}/mlflow.db", safe="/ ")


def is_untouched(home: str) -> bool:
    """Whether the registry would be local and does not exist yet. Reading must not create it."""
    return (
        tracking_uri(home) != os.environ.get("MLFLOW_TRACKING_URI")
        and not Path(home, "mlflow.db").exists()
    )


def artifact_root(home: str) -> str | None:
    """None where a server decides."""
    return None if tracking_uri(home).startswith("http") else _as_uri(f"{home}/artifacts")


def follow_move(home: str, experiment: str) -> None:
    """MLflow stores absolute paths. If the state folder was moved or copied, point them at it."""
    if os.environ.get("MLFLOW_TRACKING_URI") or is_untouched(home):
        return
    with closing(sqlite3.connect(Path(home, "mlflow.db"))) as database, database:
        if not database.execute(
            "SELECT 1 FROM sqlite_master WHERE name = 'model_versions'"
        ).fetchone():
            return
        query = "SELECT artifact_location FROM experiments WHERE name = ?"
        (old,) = database.execute(query, [experiment]).fetchone() or [None]
        if old not in (None, new := artifact_root(home)):
            for table, columns in _LOCATIONS.items():
                for column in columns:
                    database.execute(
                        f"UPDATE {table} SET {column} = replace({column}, ?, ?)", [old, new]
                    )


@contextmanager
def explained(uri: str) -> Iterator[None]:
    """Turn MLflow's failures into one sentence that names the server."""
    _set_defaults()
    from mlflow.exceptions import MlflowException

    try:
        yield
    except MlflowException as error:
        place = uri.rpartition("@")[2]  # without any password
        reason = "it does not answer" if "Max retries" in str(error) else str(error)[:300]
        raise LeverwiseError(
            f"MLflow at {place} failed: {reason}. The last plan and the champion are unchanged. "
            "Check the server and MLFLOW_TRACKING_URI, then run again."
        ) from error


def _as_uri(location: str) -> str:
    return location if storage.is_remote(location) else Path(location).as_uri()
