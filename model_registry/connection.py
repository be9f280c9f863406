"""Where MLflow keeps things: where its own variables say, and otherwise the state folder."""

import os
import re
import secrets
import shlex
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import quote, unquote, urlsplit

from leverwise.errors import DamagedError, InputError, LeverwiseError, without_secrets
from leverwise.runtime import storage
from leverwise.runtime.layout import Shared

if TYPE_CHECKING:
    from mlflow import MlflowClient

Item = TypeVar("Item")
SHARED_DATABASES = ("postgresql", "mysql", "mssql")
FIXED_ARTIFACTS = "leverwise.fixed_artifacts"  # tags an experiment whose files never move with us
SQLITE_HEADER = b"SQLite format 3"
LOST_DATABASE = (
    "It lists the models and names the champion. Restore it from a backup; or delete it, and the "
    "next run starts with no champion."
)
_LOCATIONS = {
    "experiments": ["artifact_location"],
    "runs": ["artifact_uri"],
    "model_versions": ["source", "storage_location"],
}


class Connection:
    """Nothing is opened or imported until `client` is used."""

    def __init__(self, home: str) -> None:
        self.home, self.database = home, Path(Shared.MLFLOW.of(home))
        self._own = _sqlite(self.database)
        if storage.is_remote(home) and not os.environ.get("MLFLOW_TRACKING_URI"):
            raise InputError(
                f"The state is in {home}, where SQLite cannot be. Set MLFLOW_TRACKING_URI."
            )
        self.tracking_uri = self._spelt(os.environ.get("MLFLOW_TRACKING_URI") or self._own)
        # Left to MLflow where unset: the default is not always the tracking URI.
        self._registry_uri = self._spelt(os.environ.get("MLFLOW_REGISTRY_URI", "")) or None

    @property
    def registry_uri(self) -> str:
        return self._registry_uri or self.tracking_uri

    @property
    def tracks_in_state(self) -> bool:
        return self.tracking_uri == self._own

    @property
    def registers_in_state(self) -> bool:
        return self.registry_uri == self._own

    @property
    def is_catalog(self) -> bool:
        """Whether the registry is Databricks' or a Unity Catalog."""
        return self.registry_uri.startswith(("databricks", "uc:"))

    @property
    def identity(self) -> str:
        """Tells one registry from another. It holds no password, and outlasts a move."""
        return "the state folder" if self.registers_in_state else without_secrets(self.registry_uri)

    @property
    def artifact_root(self) -> str | None:
        """For a new experiment. None where the store decides, as all but a bare database do."""
        if not self.tracking_uri.startswith(("sqlite", *SHARED_DATABASES)):
            return None
        folder = Shared.ARTIFACTS.of(self.home)
        return folder if storage.is_remote(folder) else Path(folder).as_uri()

    def require_database(self) -> None:
        """SQLite takes an empty file for a new database, and the champion would go unnoticed."""
        if self._own in (self.tracking_uri, self.registry_uri) and self.database.exists():
            with self.database.open("rb") as file:
                if file.read(len(SQLITE_HEADER)) != SQLITE_HEADER:
                    raise DamagedError(self.database, LOST_DATABASE)

    @cached_property
    def client(self) -> "MlflowClient":
        # Quiet, and quick to give up: MLflow would otherwise try a dead server for minutes.
        os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
        os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "ERROR")
        # It would put the lock file of whatever project the command was run from into each model.
        os.environ.setdefault("MLFLOW_UV_AUTO_DETECT", "false")
        is_tuned = any(name.startswith("MLFLOW_SQLALCHEMYSTORE_") for name in os.environ)
        if self._own in (self.tracking_uri, self.registry_uri) and not is_tuned:
            # A connection that is kept would go on using a file that a restore has replaced.
            os.environ["MLFLOW_SQLALCHEMYSTORE_POOLCLASS"] = "NullPool"
        import mlflow

        self.require_database()
        if self._own in (self.tracking_uri, self.registry_uri) and not self.database.exists():
            with self.explained(self._own):
                content = empty_database()
            if not self.database.exists():  # another command may have been quicker
                storage.write(str(self.database), content)
        for uri in {self.tracking_uri, self.registry_uri}:
            if uri.startswith(SHARED_DATABASES):
                with self.explained(uri):
                    _knock(uri)
        with self.explained(self.tracking_uri):
            client = mlflow.MlflowClient(self.tracking_uri, self._registry_uri)
            if self.tracks_in_state:
                self._follow_move(client)
        return client

    @contextmanager
    def explained(self, uri: str) -> Iterator[None]:
        """Turn MLflow's failures into the place, the reason and the remedy."""
        try:
            yield
        except Exception as error:
            if not type(error).__module__.startswith(("mlflow", "sqlalchemy", "sqlite3")):
                raise
            if uri == self._own and re.search("malformed|not a database", str(error)):
                raise DamagedError(self.database, LOST_DATABASE) from error
            registry = uri != self.tracking_uri
            variable = "MLFLOW_REGISTRY_URI" if registry else "MLFLOW_TRACKING_URI"
            diagnosis = _diagnosis(error, without_secrets(uri), variable)
            raise LeverwiseError(f"MLflow at {without_secrets(uri)} failed: {diagnosis}") from error

    def _spelt(self, uri: str) -> str:
        """The state folder's own database has one spelling, however a variable names it."""
        path = Path(unquote(uri.removeprefix("sqlite:///")))
        same = uri.startswith("sqlite:///") and path.resolve() == self.database.resolve()
        return self._own if same else uri

    def _follow_move(self, client: "MlflowClient") -> None:
        """If the state folder was moved or copied, point MLflow's absolute paths at it.

        MLflow has no call that changes an artifact location, so this alone is done in SQL.
        """
        from mlflow.entities import ViewType

        former = {
            found.artifact_location
            for found in every(client.search_experiments, view_type=ViewType.ALL)
            if re.fullmatch(r"file:.*/artifacts", found.artifact_location)
            and FIXED_ARTIFACTS not in found.tags
        }
        for old in former - {self.artifact_root}:
            with closing(sqlite3.connect(self.database, timeout=60)) as database, database:
                for table, columns in _LOCATIONS.items():
                    for column in columns:
                        database.execute(
                            f"UPDATE {table} SET {column} = :new || substr({column}, :size + 1) "
                            f"WHERE substr({column} || '/', 1, :size + 1) = :old || '/'",
                            {"old": old, "new": self.artifact_root, "size": len(old)},
                        )


@cache
def empty_database() -> bytes:
    """Made in memory: MLflow's migrations are slow, and one that is cut short cannot be resumed."""
    import mlflow

    draft = f"file:{secrets.token_hex()}?mode=memory&cache=shared"
    with closing(sqlite3.connect(draft, uri=True)) as database:
        mlflow.MlflowClient(f"sqlite:///{draft}&uri=true")
        return database.serialize()


def every(search: Callable[..., Any], **arguments: Any) -> Iterator[Any]:
    """All pages of one of MLflow's searches."""
    page = search(**arguments)
    yield from page
    while page.token:
        yield from (page := search(**arguments, page_token=page.token))


def if_exists(get: Callable[..., Item], *arguments: Any) -> Item | None:
    """What `get` returns, or None where MLflow has no such thing."""
    from mlflow.exceptions import MlflowException

    try:
        return get(*arguments)
    except MlflowException as error:
        if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "NOT_FOUND"):
            raise
        return None


def local_path(uri: str) -> Path | None:
    """Where an artifact URI is on this machine's disk, if it is."""
    if uri.startswith("file:"):
        return Path(unquote(urlsplit(uri).path))
    return Path(uri) if uri.startswith("/") else None


def _sqlite(file: Path) -> str:
    return "sqlite:///" + quote(str(file), safe="/ ")


def _knock(uri: str) -> None:
    """MLflow tries a dead database for a hundred seconds, and has no setting for fewer."""
    from sqlalchemy import NullPool, create_engine

    create_engine(uri, poolclass=NullPool).connect().close()


def _diagnosis(error: Exception, place: str, variable: str) -> str:
    text, code = without_secrets(str(error)), getattr(error, "error_code", "")
    if "out-of-date database schema" in text or "Can't locate revision" in text:
        return (
            "its tables are those of another release of MLflow. Back the database up and run "
            f"`mlflow db upgrade {shlex.quote(place)}`, or install the later MLflow that wrote it."
        )
    if code in ("PERMISSION_DENIED", "UNAUTHENTICATED") or re.search(r"error code 40[13]", text):
        return (
            "it refuses this user. Set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or "
            "MLFLOW_TRACKING_TOKEN, to a user who may edit the experiment and both registered "
            f"models, and see that the server allows this host name. It said: {text[:200]}"
        )
    reason = "it does not answer" if re.search("Max retries|refused", text) else text[:300]
    return f"{reason.rstrip('.')}. Check the server and {variable}, then run again."
