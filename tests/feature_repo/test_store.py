import pandas as pd
import pytest

from leverwise.feature_repo.store import Store
from leverwise.inputs.features import feature_frame, recent_columns
from tests.support import worlds


def retrieved(store, panel):
    store.load(panel)
    store.materialize(panel)
    return store.historical(panel)


@pytest.fixture
def store(tmp_path):
    return Store("test", str(tmp_path / "state folder"))


def test_feast_agrees_with_a_pandas_join_offline_and_online_across_gaps_and_a_new_city(store):
    world = worlds.small(experiments=0)
    markets = world.markets().drop(index=[200, 210, 220, 471])
    markets = pd.concat([markets, markets.tail(1).assign(city="O'Neill; --")])
    panel = worlds.read(world, markets)[0].panel
    rows = retrieved(store, panel)
    pd.testing.assert_frame_equal(rows, feature_frame(panel))

    online = store.online(panel).set_index("city").sort_index()
    offline = rows[rows["week"] == panel.week].set_index("city")[list(online)]
    pd.testing.assert_frame_equal(online, offline, check_dtype=False)


def test_a_weeks_results_reach_only_later_weeks_features_and_restating_replaces_them(store):
    world = worlds.small(experiments=0)
    markets, week = world.markets(), world.weeks[world.now - 1]
    before = retrieved(store, worlds.read(world, markets)[0].panel)
    markets.loc[markets["week"] == f"{week:%Y-%m-%d}", ["bookings", *world.levers]] *= 1.5
    after = retrieved(store, panel := worlds.read(world, markets)[0].panel)
    changed = (before.ne(after) & before.notna())[recent_columns(panel.schema)]
    assert changed.any(axis=1).equals(before["week"] > week)
    assert (
        store.online(panel)["last_outcome"].tolist()
        == after["last_outcome"][after["week"] > week].tolist()
    )
