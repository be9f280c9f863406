import os
import re
import subprocess

import numpy as np
import pandas as pd
import pytest
import requests
from feast import FeatureStore

from leverwise.config import parse_config
from leverwise.feature_repo.catalog import catalog_of
from leverwise.feature_repo.settings import DATABASE
from leverwise.feature_repo.store import Store
from leverwise.inputs.features import feature_frame, recent_columns
from leverwise.inputs.plans import plan_features
from leverwise.inputs.reading import read_inputs
from leverwise.tables.table import Findings
from tests.support import services, worlds


def retrieved(store, panel, plans=None):
    store.load(panel, plan_features(None, panel.schema) if plans is None else plans)
    store.materialize(panel)
    return store.historical(panel)


def service_of(store, panel):
    return store.get_feature_service(*catalog_of(panel.schema).services)


def online(store, panel):
    """What any client of Feast gets for the cities to plan."""
    cities = {"city": panel.future["city"].tolist()}
    return store.get_online_features(service_of(store, panel), cities).to_df().set_index("city")


def offline(store, panel):
    asked = panel.history[["city"]].assign(event_timestamp=panel.history["week"])
    found = store.get_historical_features(asked, service_of(store, panel)).to_df()
    return found.sort_values(["city", "event_timestamp"], ignore_index=True)


def panel_of(markets, **columns):
    config = parse_config({"markets": {"path": "markets", "outcome": "bookings", **columns}})
    return read_inputs(config, Findings(), {"markets": markets}).panel


@pytest.fixture
def store(tmp_path):
    return Store("test", str(tmp_path / "state folder"))


def test_feast_agrees_with_a_pandas_join_offline_and_online_across_gaps_and_a_new_city(
    store, monkeypatch
):
    monkeypatch.setattr(f"{Store.__module__}.PAIRS", 15_000)  # two joins
    world = worlds.small(experiments=0)
    markets = world.markets().drop(index=[200, 210, 220, 471])
    markets = pd.concat([markets, markets.tail(1).assign(city="O'Neill; --")])
    panel = worlds.read(world, markets)[0].panel
    rows = retrieved(store, panel)
    pd.testing.assert_frame_equal(rows, feature_frame(panel))

    theirs = {name: worlds.column(panel, name) for name in ("temperature", "zone")}
    theirs |= {"last_bookings": "last_outcome", "usual_rider_coupons": "usual_spend_1"}
    served = online(store.feast, panel)[list(theirs)].rename(columns=theirs)
    planned = rows[rows["week"] == panel.week].set_index("city")
    pd.testing.assert_frame_equal(served, planned[list(served)], check_dtype=False)


def test_a_weeks_results_reach_only_later_weeks_features_and_restating_replaces_them(store):
    world = worlds.small(experiments=0)
    markets, week = world.markets(), world.weeks[world.now - 1]
    before = retrieved(store, worlds.read(world, markets)[0].panel)
    markets.loc[markets["week"] == f"{week:%Y-%m-%d}", ["bookings", *world.levers]] *= 1.5
    after = retrieved(store, panel := worlds.read(world, markets)[0].panel)
    changed = (before.ne(after) & before.notna())[recent_columns(panel.schema)]
    assert changed.any(axis=1).equals(before["week"] > week)
    latest = after["last_outcome"][after["week"] > week]
    assert online(store.feast, panel)["last_bookings"].tolist() == latest.tolist()


def test_a_published_plan_reaches_its_own_week_and_no_other(store, world):
    panel = worlds.read(world)[0].panel
    plans = panel.history[["week", "city"]].iloc[[5, 60]]
    plans = plans.assign(plan_0=[1.0, 2.0], plan_1=[3.0, np.nan], nudge_0=0.5, nudge_1=0.0)
    rows = retrieved(store, panel, plans)[list(plans)].dropna(subset="plan_0")
    pd.testing.assert_frame_equal(rows.reset_index(drop=True), plans.reset_index(drop=True))


def test_names_that_feast_cannot_take_as_they_are_keep_their_own_values(store, world):
    names = ["rn", "grid_y", "a:b", "a b", "Level", "event_timestamp", "€", "число", "number_0"]
    markets = world.markets()
    markets[names] = np.random.default_rng(0).normal(size=(len(markets), len(names)))
    panel = panel_of(markets, levers=world.levers, context=names)
    expected = feature_frame(panel)
    pd.testing.assert_frame_equal(retrieved(store, panel)[list(expected)], expected)
    assert online(store.feast, panel)["число"].notna().all()


def test_other_levers_or_another_name_leave_a_service_as_it_was(store, world):
    markets = world.markets()
    first = panel_of(markets, levers=["rider_coupons"], context=["temperature"])
    retrieved(store, first)
    before = offline(store.feast, first), online(store.feast, first)
    assert before[0]["usual_rider_coupons"].notna().any()

    retrieved(store, panel_of(markets, levers=["driver_bonuses"], context=["zone"]))
    doubled = markets.assign(bookings=2 * markets["bookings"])
    other = Store("main.marketing.other", store.home)
    retrieved(other, panel_of(doubled, levers=["rider_coupons"], context=["temperature"]))
    reopened = FeatureStore(store.folder)
    pd.testing.assert_frame_equal(offline(reopened, first), before[0])
    pd.testing.assert_frame_equal(online(reopened, first), before[1], check_like=True)


def assert_feasts_commands_work(store, world, env=None):
    earlier = panel_of(world.markets(), levers=["rider_coupons"])
    retrieved(store, earlier)
    store.load(panel := worlds.read(world)[0].panel, plan_features(None, panel.schema))
    assert online(store.feast, panel)["temperature"].isna().all()

    def feast(*words):
        line = [worlds.BIN / "feast", "--chdir", store.folder, *words]
        done = subprocess.run(line, capture_output=True, text=True, env=os.environ | (env or {}))
        assert done.returncode == 0, done.stderr
        return done.stdout

    for said in (feast("plan"), feast("apply")):
        assert not re.search("Created (feature|entity|data source)|Deleted", said)
    feast("materialize", "2020-01-01T00:00:00", f"{panel.week:%Y-%m-%d}T00:00:00")
    expected = panel.future[worlds.column(panel, "temperature")]
    assert online(store.feast, panel)["temperature"].tolist() == expected.tolist()
    assert offline(store.feast, earlier)["usual_rider_coupons"].notna().any()

    port = services.free_port()
    line = ["feast", "--chdir", store.folder, "ui", "--host", services.LOOPBACK, "--port", port]
    with services.serving(line, port, env):
        url = f"http://{services.LOOPBACK}:{port}"
        assert "<html" in requests.get(url, timeout=60).text
        listed = requests.get(f"{url}/api/v1/feature_views?project=test", timeout=60)
        assert "usual_driver_bonuses" in listed.text


@pytest.mark.services
def test_feasts_own_commands_accept_the_repository(store, world):
    assert_feasts_commands_work(store, world)


@pytest.mark.services
def test_they_do_on_postgresql_and_its_password_is_in_no_file(world, tmp_path, monkeypatch):
    with services.postgres("feast") as url:
        monkeypatch.setenv(DATABASE, f"{url}/feast")
        assert_feasts_commands_work(Store("test", str(tmp_path)), world, {"PGPASSWORD": "dummy"})
    assert not any(b"dummy" in file.read_bytes() for file in tmp_path.rglob("*.*"))
