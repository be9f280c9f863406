"""Where the feature store's databases are, and the files that tell Feast's own commands so."""

import os
import sqlite3
from contextlib import closing, suppress
from typing import Any
from urllib.parse import parse_qs, quote, unquote, urlsplit

import yaml

from leverwise import records
from leverwise.errors import DamagedError, InputError, LeverwiseError
from leverwise.feature_repo.catalog import repository
from leverwise.runtime import storage
from leverwise.runtime.layout import Shared

DATABASE = "LEVERWISE_FEAST_DATABASE"
HEADING = "Written by each run of Leverwise. Put definitions of your own in another file here."
DEFINITIONS = '''"""{heading}"""

from pathlib import Path

from leverwise.feature_repo.definitions import declared

# catalog.json lists the views and services, among them those of earlier levers.
globals().update(declared(str(Path(__file__).parent){sources}))
'''


def settings(home: str, name: str, secret: bool = True) -> dict[str, Any]:
    """The keys of `feature_store.yaml`. Without `secret`, the password is left to `PGPASSWORD`."""
    folder = Shared.FEATURE_STORE.of(home)
    if url := os.environ.get(DATABASE):
        parts = urlsplit(url)
        place = parts.netloc if secret else parts.netloc.replace(f":{parts.password}@", "@")
        registry = parts._replace(scheme="postgresql+psycopg", netloc=place).geturl()
        online: dict[str, Any] = {
            "type": "postgres",
            "host": parts.hostname,
            "port": parts.port or 5432,
            "database": parts.path.lstrip("/"),
            "user": unquote(parts.username or ""),
            "password": unquote(parts.password or "") if secret else "${PGPASSWORD}",
            "sslmode": parse_qs(parts.query).get("sslmode", ["prefer"])[0],
        }
    elif storage.is_remote(folder):
        raise InputError(f"The state is in {folder}, where SQLite cannot be. Set {DATABASE}.")
    else:
        registry = "sqlite:///" + quote(f"{folder}/registry.db", safe="/ ")
        online = {"type": "sqlite", "path": f"{folder}/online.db"}
    return {
        "project": name.replace(".", "__").replace("-", "_").strip("_") if "." in name else name,
        "provider": "local",
        "registry": {"registry_type": "sql", "path": registry},
        "offline_store": {"type": "duckdb"},
        "online_store": online,
        "entity_key_serialization_version": 3,
    }


def write_repository(home: str, name: str) -> None:
    """Write the files by which Feast's own tools open this store. They hold no secret."""
    folder = repository(home, name)
    sources = f", {folder!r}" if storage.is_remote(folder) else ""
    # Feast puts the password into the text before it parses that, so it needs quotes.
    text = yaml.safe_dump(settings(home, name, secret=False), sort_keys=False, width=10_000)
    text = text.replace("${PGPASSWORD}", "'${PGPASSWORD}'")
    files = {
        "definitions.py": DEFINITIONS.format(heading=HEADING, sources=sources).encode(),
        "feature_store.yaml": f"# Written by each run of Leverwise.\n{text}".encode(),
    }
    storage.write_together(storage.under(folder, files))


def require_readable(home: str) -> None:
    """Refuse a feature store that a later release wrote."""
    with suppress(FileNotFoundError, DamagedError):
        stored = storage.read_json(f"{Shared.FEATURE_STORE.of(home)}/format.json")
        records.require_format(stored["format"], "The feature store")


def mend(home: str, name: str) -> bool:
    """Delete any damaged file, and say whether the store must be loaded again.

    All of it comes from the tables, but for the views of earlier levers.
    """
    folder = repository(home, name)
    databases = [] if DATABASE in os.environ else ["registry.db", "online.db"]
    files = [f"{Shared.FEATURE_STORE.of(home)}/{file}" for file in ("format.json", *databases)]
    files += [
        f"{folder}/{file}" for file in ("catalog.json", "definitions.py", "feature_store.yaml")
    ]
    files += [f"{folder}/data/{file}" for file in storage.children(f"{folder}/data")]
    unsound = [file for file in files if not _is_sound(file)]
    for file in unsound:
        storage.remove(file)
    return bool(unsound)


def _is_sound(file: str) -> bool:
    if not storage.details(file).get("size"):
        return False
    try:
        if file.endswith(".json"):
            storage.read_json(file)
        elif file.endswith(".db"):
            with closing(sqlite3.connect(file, timeout=60)) as database:
                return bool(database.execute("PRAGMA quick_check").fetchone() == ("ok",))
    except sqlite3.OperationalError:  # it is locked or the disk is full, and the file may be whole
        raise
    except (DamagedError, sqlite3.DatabaseError):
        return False
    return True


def try_database(home: str, name: str) -> str:
    """Raise whatever would keep Feast from its databases, or else say where they are."""
    require_readable(home)
    found = settings(home, name)
    if (online := found["online_store"])["type"] == "sqlite":
        return f"Its databases are in {Shared.FEATURE_STORE.of(home)}."
    import psycopg

    place = f"{online['host']}:{online['port']}/{online['database']}"
    url = found["registry"]["path"].replace("+psycopg", "", 1)
    try:
        with psycopg.connect(url, connect_timeout=10) as database:
            database.execute("CREATE TABLE leverwise_probe ()")
            database.rollback()
    except psycopg.Error as error:
        raise LeverwiseError(
            f"Feast's database at {place} cannot be used: {str(error).splitlines()[0]}. Check the "
            f"server and {DATABASE}, whose user must be allowed to create tables."
        ) from error
    return f"Its database at {place} can be written."
