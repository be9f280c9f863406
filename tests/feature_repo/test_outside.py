"""Context from a feature repository that Leverwise did not make."""

import json
from datetime import timedelta
from urllib.parse import urlsplit

import pandas as pd
import pytest
from feast import ValueType

import leverwise
from leverwise.components import preflight
from leverwise.components.job import Project, Snapshot
from leverwise.errors import InputError
from leverwise.inputs.features import feature_frame
from tests.support import services, worlds
from tests.support.their_features import readings, repository

OTHERS = ["density", "holiday"]  # the context that stays in the table


def configured(world, folder, context, kept=()):
    markets = worlds.configuration(world)["markets"] | {"context": list(kept), "region": None}
    feast = {"path": "../theirs", "context": context}
    return Project.at(str(worlds.write(world, folder / "ours", markets=markets, feast=feast)))


def assert_as_if_in_the_table(world, project):
    found, expected = Snapshot.take(project).inputs.panel, worlds.read(world)[0].panel
    assert found.schema == expected.schema
    pd.testing.assert_frame_equal(feature_frame(found), feature_frame(expected))


@pytest.mark.parametrize("offline_store", ["duckdb", "dask"])
def test_it_is_joined_point_in_time_as_if_it_were_in_the_table(world, tmp_path, offline_store):
    repository(tmp_path / "theirs", readings(world.markets()), {"type": offline_store})
    project = configured(world, tmp_path, ["weather:zone", "weather:temperature"], OTHERS)
    assert_as_if_in_the_table(world, project)


@pytest.mark.services
def test_their_offline_store_may_be_a_database(world, tmp_path):
    from feast.infra.offline_stores.contrib.postgres_offline_store import postgres_source

    with services.postgres("warehouse") as url:
        rows = readings(world.markets())
        rows.to_sql("weather", f"{url}/warehouse", index=False)
        offline_store = {"type": "postgres", "host": services.LOOPBACK, "port": urlsplit(url).port}
        offline_store |= {"database": "warehouse", "user": "leverwise", "password": "dummy"}
        source = postgres_source.PostgreSQLSource("weather", table="weather", timestamp_field="at")
        repository(tmp_path / "theirs", rows, offline_store | {"sslmode": "disable"}, source)
        project = configured(world, tmp_path, ["weather:zone", "weather:temperature"], OTHERS)
        assert_as_if_in_the_table(world, project)


def test_integer_keys_and_a_view_without_any_and_the_tables_own_columns_all_line_up(tmp_path):
    world = worlds.small()
    world.cities[:] = map(str, range(5, 15))
    rows = readings(markets := world.markets()).astype({"town": "int64"})
    repository(tmp_path / "theirs", rows, key=ValueType.INT64)
    project = configured(world, tmp_path, ["prices:fuel", "weather:zone"], kept=["temperature"])
    panel = Snapshot.take(project).inputs.panel
    found = panel.history.rename(columns=panel.schema.labels()).set_index(["city", "week"])
    given = markets.astype({"week": "datetime64[ns]"}).set_index(["city", "week"]).loc[found.index]
    assert found["zone"].equals(given["zone"])
    assert found["temperature"].tolist() == pytest.approx(given["temperature"].tolist())
    assert found["fuel"].tolist() == [(week - timedelta(1)).dayofyear for _, week in found.index]


def test_a_run_trains_on_it_and_sees_it_restated(world, tmp_path):
    repository(tmp_path / "theirs", rows := readings(world.markets()))
    project = configured(world, tmp_path, ["weather:temperature"], kept=["zone"])
    Snapshot.take(project).reading.keep(project)
    summary = worlds.weekly(project.config)
    assert summary["status"] == "promoted"
    assert "temperature" in summary["monitor"]["drift"]["columns"]
    rows.assign(temperature=7.0).to_parquet(tmp_path / "theirs/data/weather.parquet")
    panel = Snapshot.take(project).inputs.panel
    assert set(panel.history[worlds.column(panel, "temperature")]) == {7.0}


@pytest.fixture(scope="module")
def with_a_gap(world, tmp_path_factory):
    folder = tmp_path_factory.mktemp("gap")
    repository(folder / "theirs", readings(world.markets()).drop(index=len(world.cities)))
    return folder


@pytest.mark.parametrize(
    ("reference", "kept", "said"),
    [
        ("wether:zone", [], "no feature view 'wether'. Did you mean 'weather'"),
        ("weather:zones", [], "Did you mean 'zone'"),
        ("weather:hours", [], "Name numbers or text"),
        ("weather:zone", ["zone"], "another column named 'zone'"),
        ("weather:temperature", [], r"no value for '\w+' on 2024-01-08\. Give its source"),
        ("zone", [], "write each as view:feature"),
    ],
)
def test_a_mistake_is_named(world, with_a_gap, reference, kept, said):
    with pytest.raises(InputError, match=said):
        Snapshot.take(configured(world, with_a_gap, [reference], kept))


def test_neither_check_nor_the_python_functions_pass_over_it(world, tmp_path):
    repository(tmp_path / "theirs", readings(world.markets()))
    project = configured(world, tmp_path, ["weather:zone"])
    assert list(json.loads(worlds.invoke("check", project.config, "--json"))["context"]) == ["zone"]
    config = worlds.configuration(world, feast={"path": "theirs", "context": ["prices:fuel"]})
    with pytest.raises(InputError, match="open no feature store"):
        leverwise.check(world.markets(), config)


def test_a_missing_repository_fails_its_check(world, tmp_path):
    project = configured(world, tmp_path, ["weather:zone"])
    (failed,) = [c for c in preflight.checks(project, project.open()) if not c.passed]
    assert "feast.path: there is no" in failed.advice
