import json

import pytest

from leverwise.components import monitoring, steps
from leverwise.components.job import Job, Project
from tests.support import worlds


def drifted(world, markets, folder, markets_section=None):
    config = worlds.write(world, folder, **{"markets": markets_section} if markets_section else {})
    markets.to_csv(folder / "markets.csv", index=False)
    steps.validate(Project.at(str(config)), folder / "job", False)
    monitoring.drift(Job(folder / "job"), folder / "drift")
    columns = json.loads((folder / "drift/monitor.json").read_text())["drift"]["columns"]
    return [name for name, column in columns.items() if column["drifted"]]


@pytest.mark.parametrize("weeks", [70, 83, 96, 109])
def test_growth_and_seasons_raise_no_alarm(weeks, tmp_path):
    world = worlds.small(cities=30, weeks=weeks, experiments=0)
    assert drifted(world, world.markets(), tmp_path) == []


@pytest.mark.parametrize(
    ("column", "factor"), [("bookings", 0.7), ("rider_coupons", 2), ("temperature", 5)]
)
def test_a_break_is_found_in_its_own_column(column, factor, tmp_path):
    world = worlds.small(cities=30, weeks=83, experiments=0)
    markets = world.markets()
    markets.loc[markets.index[-150:], column] *= factor
    assert drifted(world, markets, tmp_path) == [column]


def test_users_text_cannot_end_evidentlys_script(tmp_path):
    world, attack = worlds.small(experiments=0), "</script><img src=x onerror=alert(1)>"
    markets = world.markets()
    markets.loc[markets.index[-50:], "zone"] = attack
    assert drifted(world, markets, tmp_path) == ["zone"]
    assert "<img src=x" not in (tmp_path / "drift/drift.html").read_text()


@pytest.mark.parametrize(
    ("column", "name"), [("impressions", "the price of impressions"), ("riders", "riders")]
)
def test_prices_and_a_second_outcome_are_watched_too(column, name, tmp_path):
    world = worlds.small(cities=30, weeks=83, experiments=0)
    markets = world.markets()
    markets["impressions"] = 50 * markets["rider_coupons"] * (1 + markets.index % 7 / 100)
    markets["riders"] = markets["bookings"] / 20
    markets.loc[markets.index[-150:], column] *= 0.5
    keys = {"exposure": {"rider_coupons": "impressions"}, "second_outcome": "riders"}
    section = worlds.configuration(world)["markets"] | keys
    assert drifted(world, markets, tmp_path, markets_section=section) == [name]


def test_a_failure_of_monitoring_is_an_alert_and_costs_no_plan(published, monkeypatch):
    def fail(*_):
        raise KeyError("<a column>")

    monkeypatch.setattr(monitoring, "compare", fail)
    published.write_text(published.read_text() + "monitor: {weeks: 3}\n")
    summary = worlds.weekly(published)
    assert summary["status"] == "promoted"
    assert "Drift could not be measured" in summary["monitor"]["alerts"][0]
    assert "&lt;a column&gt;" in (published.parent / "out/drift.html").read_text()
