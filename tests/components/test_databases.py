"""Tables that come from a query."""

import json
import sqlite3
from contextlib import closing

import pytest
import yaml
from sqlalchemy import create_engine, text

from leverwise.components import plan_table
from leverwise.components.job import Project
from leverwise.config import load_config
from leverwise.config.platform import Publishing
from leverwise.errors import InputError, LeverwiseError
from leverwise.runtime import storage
from leverwise.simulation import files
from tests.support import services, tables, worlds

PASSWORD = "p@ss/w:rd%20é"
QUERIES = {
    "markets": "select * from markets where city not like '%:nowhere%'",
    "experiments": "select * from units",
}


def configured(world, folder, url, **sections):
    config = worlds.configuration(world, **sections)
    for key, query in QUERIES.items():
        config[key] = config[key] | {"path": None, "url": url, "query": query}
    (folder / "leverwise.yaml").write_text(yaml.safe_dump(config))
    return folder / "leverwise.yaml"


def load(world, database):
    world.markets().to_sql("markets", database, index=False)
    files.experiments(world).to_sql("units", database, index=False)


def fingerprint(config):
    project = Project.at(str(config))
    return project.fingerprint(project.open()).run


def test_a_query_is_read_as_its_file_is_and_only_other_rows_are_a_change(world, tmp_path):
    config = configured(world, tmp_path, "sqlite:///sales.db")
    # Given a bare connection, pandas would change how this process's Feast reads timestamps.
    url = f"sqlite:///{tmp_path}/sales.db"
    with closing(sqlite3.connect(tmp_path / "sales.db")) as database:
        load(world, url)
        from_files = worlds.invoke("check", worlds.write(world, tmp_path / "files"), "--json")
        assert json.loads(worlds.invoke("check", config, "--json")) == json.loads(from_files)
        first = fingerprint(config)
        world.markets()[::-1].to_sql("markets", url, index=False, if_exists="replace")
        assert fingerprint(config) == first
        database.execute("update markets set bookings = bookings + 0.01 where rowid = 50")
        database.commit()
        assert fingerprint(config) != first


@pytest.mark.parametrize(
    ("url", "said"),
    [
        ("postgresql://me:hunter2@127.0.0.1:1/sales", "127.0.0.1/sales failed.*Check the server"),
        ("postgresql://me:${UNSET}@127.0.0.1:1/sales", r"takes \$\{UNSET\} from the environment"),
        ("nosuch://me:hunter2@127.0.0.1:1/sales", "driver for nosuch:// is not installed"),
        ("me:hunter2 at the warehouse", "not in SQLAlchemy's form"),
        ("sqlite:///empty.db", "no such table: markets. Check the query"),
    ],
)
def test_a_failure_is_named_without_the_password(world, tmp_path, url, said):
    with pytest.raises(LeverwiseError, match=said) as raised:
        worlds.invoke("check", configured(world, tmp_path, url))
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("url", "said"),
    [
        ("sqlite:////nowhere/${SECRET}.db", r"/nowhere/\$\{SECRET\}.db failed: unable to open"),
        ("postgresql://me@127.0.0.1:1/${SECRET}", r"127.0.0.1/\$\{SECRET\} failed"),
        ("nosuch://me:p@hunter2@127.0.0.1:1/sales", "as %40"),
        ("nosuch://me:p@hunter2/x@127.0.0.1:1/sales", "as %40"),
        ("sqlite:///?timeout=${SECRET}", r"could not convert string to float: '\$\{SECRET\}'"),
    ],
)
def test_no_variable_and_no_tail_of_a_password_is_shown(monkeypatch, url, said):
    monkeypatch.setenv("SECRET", "hunter2")
    with pytest.raises(LeverwiseError, match=said) as raised:
        plan_table.try_writing(Publishing(url=url, table="plans"))
    assert "hunter2" not in str(raised.value)


def test_connect_args_reach_the_driver_and_nothing_else(world, tmp_path, monkeypatch):
    login = {"key": "${KEY}", "pwd": "hunter2", "wait": 5, "session": {"on": False, "a": "${TAG}"}}
    publishing = {"url": "sqlite:///plans.db", "table": "plans"}
    file = configured(world, tmp_path, "sqlite:///sales.db", publishing=publishing)
    load(world, f"sqlite:///{tmp_path}/sales.db")
    before = fingerprint(file)
    content = yaml.safe_load(file.read_text())
    content["publishing"]["connect_args"] = login
    file.write_text(yaml.safe_dump(content))
    assert fingerprint(file) == before
    content["markets"]["connect_args"] = {"role": "${ROLE}"}
    file.write_text(yaml.safe_dump(content))
    config = load_config(file)
    assert config.variables() == ["KEY", "ROLE", "TAG"]
    assert (
        "hunter2" not in f"{config!r} {config.model_dump()} {storage.to_json(config.model_dump())}"
    )
    with pytest.raises(InputError, match=r"`connect_args` takes \$\{KEY\}"):
        plan_table.try_writing(config.publishing)

    given = {}

    def refuse(*_, **arguments):
        given.update(arguments)
        raise TypeError(f"Bad decrypt of {arguments.get('key')} with HUNTER2")

    for name, value in {"KEY": "007", "TAG": "weekly", "ROLE": "reader"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(sqlite3.dbapi2, "connect", refuse)
    with pytest.raises(LeverwiseError, match=r"Bad decrypt of \$\{KEY\} with \*\*\*"):
        plan_table.try_writing(config.publishing)
    with pytest.raises(LeverwiseError, match="Bad decrypt"):
        fingerprint(file)
    filled = {"key": "007", "session": {"on": False, "a": "weekly"}, "role": "reader"}
    assert given.items() >= (login | filled).items()


def test_wrong_connect_args_are_refused_and_not_shown(tmp_path):
    for wrong in ("hunter2", "{pwd: hunter2}"):
        (tmp_path / "c.yaml").write_text(f"publishing: {{connect_args: {wrong}}}")
        with pytest.raises(InputError, match="connect_args") as raised:
            load_config(tmp_path / "c.yaml")
        assert "hunter2" not in str(raised.value)


def test_a_url_with_no_query_is_refused_and_not_shown(tmp_path):
    (config := tmp_path / "c.yaml").write_text("markets: {url: 'x://me:hunter2@h/d', levers: [a]}")
    with pytest.raises(InputError, match="a url and a query together") as raised:
        worlds.invoke("check", config)
    assert "hunter2" not in str(raised.value)


@pytest.mark.services
def test_a_week_from_postgres_to_postgres_leaves_no_secret_in_any_file(
    world, tmp_path, monkeypatch
):
    with services.postgres("sales") as server:
        engine = create_engine(f"{server}/sales")
        load(world, engine)
        monkeypatch.setenv("SALES_PASSWORD", PASSWORD)
        url = f"{server}/sales".replace("dummy", "${SALES_PASSWORD}")
        publishing = {"url": url.replace("${SALES_PASSWORD}", "hunter2"), "table": "public.Plans"}
        config = configured(world, tmp_path, url, publishing=publishing)
        assert "promoted" in worlds.command("watch", config, "--once").stdout
        assert "Nothing has changed" in worlds.invoke("watch", config, "--once")
        with engine.connect() as database:
            total = database.execute(text('select sum(budget) from "Plans"')).scalar()
    assert total == pytest.approx(worlds.read_csv(tmp_path / "out/plan.csv")["budget"].sum())
    for file in tmp_path.rglob("*"):
        if file.is_file() and file != config:
            assert not any(word in file.read_bytes() for word in (b"hunter2", b"rd%2")), file


@pytest.mark.services
@pytest.mark.parametrize("session", ["Europe/Berlin", "UTC"])
def test_a_zoned_month_keeps_its_day_in_any_session(session, folder):
    rows = tables.panel(freq="MS")
    with services.postgres("sales") as server:
        zoned = rows.assign(week=rows["week"].dt.tz_localize("Europe/Berlin"))
        zoned.to_sql("markets", f"{server}/sales", index=False)
        url = f"{server}/sales?options=-ctimezone={session}"
        found = tables.checked(markets={"path": None, "url": url, "query": "table markets"})
    assert found == tables.checked(rows)
