"""The table of plans, on SQLite, on PostgreSQL and on a driver with a warehouse's limits."""

import itertools
import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import pandas as pd
import pytest
import sqlalchemy as sql
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite

from leverwise.components import plan_table
from leverwise.config.platform import Publishing
from leverwise.errors import LeverwiseError
from tests.support import services


class Warehouse(SQLiteDialect_pysqlite):
    """As Databricks' driver: no rollback, a statement for each row, and 256 named parameters."""

    name = "warehouse"
    default_paramstyle = "named"
    supports_statement_cache = False
    before = staticmethod(lambda statement: None)

    def __init__(self, **options):
        super().__init__(**options | {"paramstyle": "named"})

    def on_connect(self):
        return lambda connection: setattr(connection, "isolation_level", None)

    def do_execute(self, cursor, statement, parameters, context=None):
        assert len(parameters) <= 256
        Warehouse.before(statement)
        cursor.execute(statement, parameters)

    def do_executemany(self, cursor, statement, parameters, context=None):
        for row in parameters:
            self.do_execute(cursor, statement, row)


sql.dialects.registry.impls["warehouse"] = lambda: Warehouse


class Killed(BaseException):
    pass


def plan(run, weeks, cities=2, period="week"):
    names = [f"O'Hare: 5% \\ {number}" for number in range(cities)]
    cells = pd.DataFrame(itertools.product(weeks, names, "ab"), columns=["week", "city", "lever"])
    if period == "week":
        cells["week"] = [f"2025-01-{week:02}" for week in cells["week"]]
    figures = dict.fromkeys(plan_table.FIGURES, 0.1) | {"iob": None, "ceiling": float("inf")}
    summary = {"run": run, "status": "promoted", "period": period}
    return {
        "summary.json": json.dumps(summary).encode(),
        "plan.csv": cells.assign(**figures).to_csv(index=False).encode(),
    }


def database(file, driver):
    def counts(name="ours"):
        query = "select cast(substr(week, -2) as int), run, count(*) from plans where name like ?"
        with closing(sqlite3.connect(file)) as reader:
            return reader.execute(f"{query} group by 1, 2", [name]).fetchall()

    settings = Publishing(url=f"{driver}:///{file}", table="plans")
    return SimpleNamespace(
        settings=settings,
        counts=counts,
        write=lambda *plans, name="ours": plan_table.write(settings, name, plans),
        held=lambda: plan_table.held_runs(settings, "ours"),
    )


@pytest.fixture
def warehouse(tmp_path):
    return database(tmp_path / "plans.db", "warehouse")


@pytest.mark.parametrize("period", ["week", "numbered"])
@pytest.mark.parametrize("driver", ["sqlite", "warehouse"])
def test_each_plan_supersedes_from_its_first_week_on(tmp_path, driver, period):
    table = database(tmp_path / "plans.db", driver)
    assert table.held() == set()
    table.write(plan("theirs", [3], period=period), name="ours2")
    table.write(plan("a", range(1, 9), period=period))
    for _ in range(2):
        table.write(plan("b", [2, 3, 4, 5], period=period), plan("c", [3, 4], period=period))
        assert table.counts() == [(1, "a", 4), (2, "b", 4), (3, "c", 4), (4, "c", 4)]
    assert table.held() == {"a", "b", "c"}
    assert table.counts("ours_%") == [(3, "theirs", 4)]


def test_thousands_of_rows_take_few_statements(warehouse, monkeypatch):
    sent = []
    monkeypatch.setattr(Warehouse, "before", sent.append)
    warehouse.write(plan("a", [1], cities=1500))
    assert warehouse.counts() == [(1, "a", 3000)]
    assert len(sent) < 15


def test_a_kill_at_any_statement_shows_one_whole_plan_and_is_mended(warehouse, monkeypatch):
    old = [(1, "a", 4), (2, "a", 4)]
    new = [(1, "a", 4), (2, "b", 600)]
    for last in itertools.count():
        warehouse.write(plan("a", [1, 2]))
        numbers = itertools.count()

        def die(_, numbers=numbers, last=last):
            if next(numbers) == last:
                raise Killed

        with monkeypatch.context() as patch:
            patch.setattr(Warehouse, "before", die)
            try:
                warehouse.write(plan("b", [2], cities=300))
                break
            except Killed:
                pass
        assert warehouse.counts() in (old, new)
        assert warehouse.held() == {"a"}
        warehouse.write(plan("b", [2], cities=300))
        assert warehouse.counts("%") == new
    assert last > 4


def test_a_writer_whose_draft_was_swept_away_changes_nothing(warehouse, monkeypatch):
    def overtake(statement):
        if statement.startswith("UPDATE"):
            monkeypatch.undo()
            warehouse.write(plan("b", [1]))

    monkeypatch.setattr(Warehouse, "before", overtake)
    with pytest.raises(LeverwiseError, match="Another command"):
        warehouse.write(plan("a", [1]))
    assert warehouse.counts("%") == [(1, "b", 4)]


def test_trying_changes_no_row_where_nothing_rolls_back(warehouse):
    warehouse.write(plan("a", [1]))
    assert "can be written" in plan_table.try_writing(warehouse.settings)
    assert warehouse.counts("%") == [(1, "a", 4)]


@pytest.mark.services
def test_postgres_with_three_names_a_key_two_writers_and_few_rights():
    with services.postgres("Finance") as server, ThreadPoolExecutor(2) as pool:
        url = f"{server}/Finance"
        name = "Finance.Our Team.plans"
        engine = sql.create_engine(url, isolation_level="AUTOCOMMIT", poolclass=sql.NullPool)
        with engine.connect() as owner:
            run = owner.exec_driver_sql
            run('create schema "Our Team"; set search_path = "Our Team"; create role clerk login')
            plan_table.write(Publishing(url=url, table=name), "ours", [plan("a", [1, 2])])
            run("alter table plans add primary key (name, week, city, lever)")
            run('grant usage on schema "Our Team" to clerk; grant select on plans to clerk')
            clerk = Publishing(url=url.replace("leverwise:", "clerk:"), table=name)
            with pytest.raises(LeverwiseError, match="permission denied"):
                plan_table.try_writing(clerk)
            run("grant insert, delete on plans to clerk")
            plan_table.try_writing(clerk)
            plans = [plan("b", [2], cities=600)]
            list(pool.map(plan_table.write, [clerk] * 2, ["ours"] * 2, [plans] * 2))
            assert plan_table.held_runs(clerk, "ours") == {"a", "b"}
            found = run("select count(*), max(budget), max(iob), min(city) from plans").one()
            assert found == (1204, 0.1, None, "O'Hare: 5% \\ 0")
