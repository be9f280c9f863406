import json

import pytest

from leverwise.components import monitoring, steps
from leverwise.components.job import Job, Project
from tests.support import worlds


def drifted(world, markets, folder):
    config = worlds.write(world, folder)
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
