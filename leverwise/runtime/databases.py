"""A user's own databases, through SQLAlchemy. No message shows a secret from a URL."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import datetime
from types import MappingProxyType
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np
import pandas as pd
from pydantic import SecretStr

from leverwise.errors import InputError, LeverwiseError, without_secrets
from leverwise.runtime import storage

if TYPE_CHECKING:
    from sqlalchemy import URL, Connection

VARIABLE = re.compile(r"\$\{(\w+)\}")
Secrets = Mapping[str, SecretStr]
_NONE: Secrets = MappingProxyType({})
_SECRET_KEY = re.compile("pass|pwd|token|secret|key|credentials", re.IGNORECASE)
_AT_IN_PASSWORD = re.compile(r"[\w+]+://[^/:]*:[^@]*@(?:[^?]*|[^=]*)@")


@dataclass
class Results:
    """Of the queries that have been sent, by their databases and their texts."""

    rows: dict[tuple[object, ...], pd.DataFrame] = field(default_factory=dict)
    digests: dict[tuple[object, ...], str] = field(default_factory=dict)


_RESULTS: ContextVar[Results] = ContextVar("results")


@contextmanager
def one_reading(results: Results | None = None) -> Iterator[None]:
    """Within this block a query runs once, so its digest is of the very rows that are read.

    It goes on from earlier `results`, or else from those of any block around it.
    """
    token = _RESULTS.set(results or _RESULTS.get(Results()))
    try:
        yield
    finally:
        _RESULTS.reset(token)


def result(url: str, query: str, connect_args: Secrets = _NONE) -> pd.DataFrame:
    """The rows of a query, which is sent as it stands. Nothing is committed."""
    results = _RESULTS.get(Results()).rows
    key = (url, query, *connect_args.items())
    if key not in results:
        with connected(url, "Check the query", connect_args) as connection:
            verbatim = connection.execution_options(no_parameters=True)
            rows = verbatim.exec_driver_sql(query)
            results[key] = _frame(rows.fetchall(), list(rows.keys()))
    return results[key]


def _frame(rows: Sequence[Sequence[object]], names: list[str]) -> pd.DataFrame:
    """A zoned time becomes text with its offset: pandas would move it to UTC, and so its day."""

    def kept(cell: object) -> object:
        return cell.isoformat() if isinstance(cell, datetime) and cell.tzinfo else cell

    records = [tuple(map(kept, row)) for row in rows]
    return pd.DataFrame.from_records(records, columns=names, coerce_float=True)


def digest(url: str, query: str, connect_args: Secrets = _NONE) -> str:
    """The SHA-256 of a query's result, in whatever order its rows come."""
    digests = _RESULTS.get(Results()).digests
    key = (url, query, *connect_args.items())
    if key not in digests:
        digests[key] = _digest_of(result(url, query, connect_args))
    return digests[key]


def _digest_of(rows: pd.DataFrame) -> str:
    cells = pd.DataFrame({i: rows.iloc[:, i] for i in range(rows.shape[1])})
    cells = cells.astype(dict.fromkeys(cells.select_dtypes(object), str))
    hashes = np.sort(pd.util.hash_pandas_object(cells, index=False).to_numpy())
    return hashlib.sha256(repr(list(rows)).encode() + hashes.tobytes()).hexdigest()


@contextmanager
def connected(url: str, remedy: str, connect_args: Secrets = _NONE) -> Iterator["Connection"]:
    """A connection that commits nothing unless the block does.

    Args:
        url: In SQLAlchemy's form, with `${NAME}` for any variable of the environment.
        remedy: What to advise if a statement fails.
        connect_args: For the driver, as the configuration has them.
    """
    from sqlalchemy import NullPool, create_engine
    from sqlalchemy.exc import NoSuchModuleError, SQLAlchemyError

    address = _address(url)
    texts = {key: value.get_secret_value() for key, value in connect_args.items()}
    arguments = {key: _argument(text) for key, text in texts.items()}

    def failure(error: BaseException, advice: str) -> LeverwiseError:
        masks = _masks(address, arguments, " ".join([url, *texts.values()]))
        place = _masked("/".join(filter(None, [address.host, address.database])), masks)
        reason = without_secrets(_masked(str(getattr(error, "orig", error)), masks))
        return LeverwiseError(
            f"The database {place} failed: {' '.join(reason.split()):.400}. {advice}."
        )

    # Each is raised from None, since a traceback of the cause could show the secrets.
    try:
        connection = create_engine(address, poolclass=NullPool, connect_args=arguments).connect()
    except (ImportError, NoSuchModuleError) as error:
        raise InputError(
            f"The driver for {address.drivername}:// is not installed ({error}). Install "
            "that database's package for SQLAlchemy."
        ) from None
    except Exception as error:  # a driver's login has kinds of its own
        advice = "Check the server, the `url`, any `connect_args` and their variables"
        raise failure(error, advice) from None
    try:
        with connection:
            yield connection
    except (SQLAlchemyError, pd.errors.DatabaseError) as error:
        raise failure(error.__cause__ or error, remedy) from None


def _address(url: str) -> "URL":
    from sqlalchemy import make_url
    from sqlalchemy.exc import ArgumentError

    text = _with_variables(url)
    if _AT_IN_PASSWORD.match(text):  # its tail would be taken for the host, and shown
        raise InputError(
            "A `url` has an @ after the one that ends its password. Write an @ within a password "
            "or a name as %40, or take the password from a ${VARIABLE}."
        )
    try:
        return make_url(text)
    except (ArgumentError, ValueError):
        raise InputError(
            "A `url` is not in SQLAlchemy's form. Write it as "
            "postgresql://user:${PASSWORD}@host/database."
        ) from None


def _argument(text: str) -> Any:
    """A number, truth value, list or mapping as such. A variable's value is always text."""

    def filled(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: _argument(v) if isinstance(v, str) else v for key, v in value.items()}
        if isinstance(value, list):
            return [filled(item) for item in value]
        if isinstance(value, str):
            return VARIABLE.sub(lambda found: _variable(found, "`connect_args`"), value)
        return value

    try:
        return filled(json.loads(text.lower() if text in ("True", "False") else text))
    except json.JSONDecodeError:
        return filled(text)


def _masks(address: "URL", arguments: Mapping[str, Any], written: str) -> dict[str, str]:
    """What to show in place of each secret. `written` is the text that names the variables."""
    keys = [value for key, value in address.query.items() if _SECRET_KEY.search(key)]
    for key, value in storage.flattened(arguments, depth=20).items():
        if isinstance(value, str) or _SECRET_KEY.search(key):
            keys.append(str(value))
    masks = {str(secret): "***" for secret in [address.password, *keys] if secret}
    for variable in VARIABLE.finditer(written):
        value = os.environ[variable[1]]
        masks |= dict.fromkeys([value, quote(value, safe=""), repr(value)[1:-1]], variable[0])
    return {secret.lower(): mask for secret, mask in masks.items() if secret}


def _masked(text: str, masks: Mapping[str, str]) -> str:
    """In either case, since some databases answer in capitals."""
    longest_first = "|".join(map(re.escape, sorted(masks, key=len, reverse=True)))
    if not longest_first:
        return text
    return re.sub(f"(?i){longest_first}", lambda found: masks.get(found[0].lower(), "***"), text)


def _variable(variable: re.Match[str], user: str) -> str:
    if variable[1] not in os.environ:
        raise InputError(f"{user} takes {variable[0]} from the environment. Set it.")
    return os.environ[variable[1]]


def _with_variables(url: str) -> str:
    """Values among the credentials or the options are escaped, since they may hold any sign."""

    def value(variable: re.Match[str]) -> str:
        text = _variable(variable, "A `url`")
        is_escaped = "@" in url[variable.end() :] or "?" in url[: variable.start()]
        return quote(text, safe="") if is_escaped else text

    return VARIABLE.sub(value, url)
