"""The database table that each published plan also goes to.

Some drivers ignore a rollback, and no statement can hold all of a large plan. So rows are drafted
under `<name>~<token>`, which no configuration can have, and take the name once all are there.
"""

import io
import json
import math
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import pandas as pd
import sqlalchemy as sql

from leverwise.config.platform import Publishing
from leverwise.errors import LeverwiseError
from leverwise.runtime import databases

TEXTS = ["name", "run", "status", "city", "lever"]
FIGURES = ["reference", "budget", "floor", "ceiling", "iob", "iob_low", "iob_high"]
FIGURES += ["iob_now", "nudge"]
COLUMNS = ["week", *TEXTS, *FIGURES]
REMEDY = (
    "See that this user may create, read and write `publishing.table`, and that it has the columns "
    "of plan.csv, with name, run and status"
)
# These show readers a transaction whole. They also enforce unique keys, which an exchange breaks.
TRANSACTIONAL = ("postgresql", "sqlite", "mysql", "mariadb", "mssql", "oracle", "duckdb")
MAX_PARAMETERS = 240  # Databricks takes 256 in a statement
Row = dict[str, Any]


def write(settings: Publishing, name: str, plans: Sequence[Mapping[str, bytes]]) -> None:
    """Make these plans the only rows of this name, from the first of their weeks on.

    It is harmless to do this again, and that mends whatever a killed call left.

    Args:
        settings: They name the table, which is made if there is none.
        name: The configuration's.
        plans: Each one's `summary.json` and `plan.csv`, oldest first. Each supersedes the earlier
            ones from its own first week on.
    """
    if not plans:
        return
    draft = f"{name}~{secrets.token_hex(4)}"
    rows: list[Row] = []
    for plan in plans:
        newer = _rows(plan, draft)
        start = min(row["week"] for row in newer)
        # Numbered weeks and dated ones cannot share a column.
        kept = [row for row in rows if type(row["week"]) is type(start) and row["week"] < start]
        rows = kept + newer
    first = min(row["week"] for row in rows)
    with _connected(settings) as connection:
        table, exists = _table(connection, settings, is_numbered=isinstance(first, int))
        if not exists:
            table.create(connection)
            connection.commit()
        if connection.dialect.name == "postgresql":  # two writers would miss each other's rows
            connection.execute(sql.select(sql.func.pg_advisory_xact_lock(sql.func.hashtext(name))))
        for abandoned in {owner for owner, _ in _owners(connection, table, name)} - {name}:
            connection.execute(table.delete().where(table.c.name == abandoned))
        _insert(connection, table, rows)
        _put_in_place(connection, table, (table.c.name == name) & (table.c.week >= first), rows)
        connection.execute(table.delete().where(table.c.name == draft))
        connection.commit()


def clear(settings: Publishing, name: str) -> None:
    """Delete the rows of this name, none of whose plans is published any longer."""
    with _connected(settings) as connection:
        table, _ = _table(connection, settings)
        connection.execute(table.delete().where(table.c.name == name))
        connection.commit()


def held_runs(settings: Publishing, name: str) -> set[str]:
    """The runs that have rows under this name, but for those whose writing was cut short."""
    with _connected(settings) as connection:
        table, exists = _table(connection, settings)
        found = _owners(connection, table, name) if exists else []
    unfinished = {run for owner, run in found if owner != name}
    return {run for _, run in found} - unfinished


def try_writing(settings: Publishing) -> str:
    """Raise whatever would keep this user from the table. Its statements match no row."""
    with _connected(settings) as connection:
        table, exists = _table(connection, settings)
        if not exists:
            return f"The database of {settings.table!r} answers. The first plan makes the table."
        connection.execute(table.insert().from_select(COLUMNS, table.select().where(sql.false())))
        connection.execute(table.delete().where(sql.false()))
        if connection.dialect.name not in TRANSACTIONAL:
            connection.execute(table.update().where(sql.false()).values(name=table.c.name))
        return f"{settings.table!r} can be written."


def _connected(settings: Publishing) -> AbstractContextManager[sql.Connection]:
    assert settings.url is not None
    return databases.connected(settings.url.get_secret_value(), REMEDY, settings.connect_args)


def _rows(plan: Mapping[str, bytes], name: str) -> list[Row]:
    summary = json.loads(plan["summary.json"])
    cells = pd.read_csv(
        io.BytesIO(plan["plan.csv"]),
        converters=dict.fromkeys(["week", "city", "lever"], str),
        dtype=dict.fromkeys(FIGURES, float),
        float_precision="round_trip",
    )
    is_numbered = summary["period"] == "numbered"
    weeks = cells["week"].astype(int) if is_numbered else pd.to_datetime(cells["week"]).dt.date
    rows = cells.assign(week=weeks, name=name, run=summary["run"], status=summary["status"])
    rows = rows[COLUMNS].astype(object)
    return list(rows.where(rows.notna(), None).to_dict("records"))


def _owners(connection: sql.Connection, table: sql.Table, name: str) -> list[tuple[str, str]]:
    """Each pair of a name and a run, for this name and its drafts."""
    pairs = connection.execute(sql.select(table.c.name, table.c.run).distinct())
    return [(owner, run) for owner, run in pairs if str(owner).partition("~")[0] == name]


def _insert(connection: sql.Connection, table: sql.Table, rows: list[Row]) -> None:
    """Many rows to a statement, since some drivers' `executemany` sends one for each."""
    dialect = connection.dialect
    if dialect.name == "sqlite" or not dialect.supports_multivalues_insert:
        connection.execute(table.insert(), rows)  # SQLite has no round trips to save
        return
    # SQL Server counts each use of a parameter, up to 2,100.
    for batch in _batches(table, rows, most=300 if dialect.name == "mssql" else 1000):
        connection.execute(table.insert().values(batch))


def _batches(table: sql.Table, rows: list[Row], most: int) -> Iterator[list[Row]]:
    """Parameters are scarce, so equal values share one, and figures are written out."""
    batch: list[Row] = []
    parameters: dict[object, Any] = {}

    def cell(column: str, value: object) -> Any:
        if value is None:
            return sql.null()
        if isinstance(value, float) and math.isfinite(value):
            return sql.literal_column(f"{value:.16e}")  # every digit, and never a decimal type
        if value not in parameters:
            parameters[value] = sql.bindparam(f"p{len(parameters)}", value, table.c[column].type)
        return parameters[value]

    for row in rows:
        if len(batch) == most or len(parameters) >= MAX_PARAMETERS:
            yield batch
            batch = []
            parameters.clear()
        batch.append({column: cell(column, value) for column, value in row.items()})
    yield batch


def _put_in_place(
    connection: sql.Connection, table: sql.Table, is_old: Any, rows: list[Row]
) -> None:
    """Give the drafted `rows` their name, in place of those for which `is_old` holds."""
    draft = rows[0]["name"]
    name = draft.partition("~")[0]
    is_new = table.c.name == draft
    if connection.dialect.name in TRANSACTIONAL:
        named = [sql.literal(name) if column is table.c.name else column for column in table.c]
        connection.execute(table.delete().where(is_old))
        connection.execute(table.insert().from_select(COLUMNS, sql.select(*named).where(is_new)))
        return
    # One statement exchanges the names, so a reader sees the old rows or the new. The old take the
    # newest run, which `held_runs` then leaves out until they are deleted.
    other = table.alias("drafted")
    drafted = sql.select(sql.func.count()).where(other.c.name == draft).scalar_subquery()
    exchange = table.update().values(
        name=sql.case((is_new, name), else_=draft),
        run=sql.case((is_new, table.c.run), else_=rows[-1]["run"]),
    )
    if connection.execute(exchange.where(is_new | is_old, drafted == len(rows))).rowcount == 0:
        raise LeverwiseError("Another command is writing `publishing.table`. Try again after it.")


def _table(
    connection: sql.Connection, settings: Publishing, is_numbered: bool = False
) -> tuple[sql.Table, bool]:
    """The table, with each part of its name quoted, and whether it exists."""
    *parents, name = str(settings.table).split(".")
    schema = ".".join(parents) or None
    inspector = sql.inspect(connection)
    if len(parents) == 2 and connection.dialect.name not in ("snowflake", "bigquery", "mssql"):
        # Only those three know that a schema with a dot is two names.
        exists = inspector.has_table(name, parents[1], catalog=parents[0])
        quoted = map(connection.dialect.identifier_preparer.quote, parents)
        schema = sql.quoted_name(".".join(quoted), quote=False)
    else:
        exists = inspector.has_table(name, schema)
    columns: list[Any] = [sql.Column("week", sql.Integer if is_numbered else sql.Date)]
    columns += [sql.Column(text, sql.Unicode(255)) for text in TEXTS]
    columns += [sql.Column(figure, sql.Double) for figure in FIGURES]
    return sql.Table(name, sql.MetaData(), *columns, schema=schema), exists
