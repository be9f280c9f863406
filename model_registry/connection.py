"""Where MLflow keeps things: a server if one is named, and otherwise the state folder."""

import os
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from leverwise.errors import InputError, LeverwiseError
from leverwise.runtime import storage

_LOCATIONS = {
    "experiments": ["artifact_location"],
    "runs": ["artifact_uri"],
    "model_versions": ["source", "storage_location"],
}


class Stored(NamedTuple):
    """A model version as MLflow keeps it."""

    number: int
    aliases: list[str]
    milliseconds: int
    tags: dict[str, str]
    source: str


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


def is_local() -> bool:
    return not os.environ.get("MLFLOW_TRACKING_URI")


def artifact_root(home: str) -> str | None:
    """None where a server decides."""
    return None if tracking_uri(home).startswith("http") else _as_uri(f"{home}/artifacts")


def stored_versions(home: str, name: str) -> list[Stored]:
    """A local registry's versions, read from its tables. Opening it in MLflow takes 3 seconds."""
    with _database(home) as database:
        if database is None:
            return []

        def rows(columns: str, table: str) -> list[Any]:
            return database.execute(
                f"SELECT {columns} FROM {table} WHERE name = ?", [name]
            ).fetchall()

        tags: dict[int, dict[str, str]] = defaultdict(dict)
        for number, key, value in rows("version, key, value", "model_version_tags"):
            tags[number][key] = value
        aliases = rows("version, alias", "registered_model_aliases")
        return [
            Stored(
                number,
                [alias for n, alias in aliases if n == number],
                created,
                tags[number],
                source,
            )
            for number, created, source, stage in rows(
                "version, creation_time, storage_location, current_stage", "model_versions"
            )
            if stage != "Deleted_Internal"
        ]


def follow_move(home: str, experiment: str) -> None:
    """MLflow stores absolute paths. If the state folder was moved or copied, point them at it."""
    with _database(home) as database:
        if database is None:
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
    try:
        yield
    except Exception as error:
        if not type(error).__module__.startswith(("mlflow", "sqlalchemy", "sqlite3")):
            raise
        place = uri.rpartition("@")[2]  # without any password
        reason = "it does not answer" if "Max retries" in str(error) else str(error)[:300]
        raise LeverwiseError(
            f"MLflow at {place} failed: {reason}. The last plan and the champion are unchanged. "
            "Check the server and MLFLOW_TRACKING_URI, then run again."
        ) from error


@contextmanager
def _database(home: str) -> Iterator[sqlite3.Connection | None]:
    """None until MLflow has made it: reading must not create it."""
    if not (path := Path(home, "mlflow.db")).exists():
        yield None
        return
    with closing(sqlite3.connect(path, timeout=60)) as database, database:
        made = "SELECT 1 FROM sqlite_master WHERE name = 'registered_model_aliases'"
        yield database if database.execute(made).fetchone() else None


def _as_uri(location: str) -> str:
    return location if storage.is_remote(location) else Path(location).as_uri()
