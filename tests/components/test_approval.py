"""Plans that wait for a person, their alerts and their table; and a rollback that publishes."""

import json
import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest

from leverwise.components import alerts, approval, plan_table
from leverwise.components.job import Project
from leverwise.errors import InputError, LeverwiseError
from leverwise.model_registry.registry import Registry
from leverwise.pipelines import trigger
from leverwise.planning.decision import Signature
from leverwise.runtime import storage
from tests.support import apis, worlds
from tests.support.worlds import invoke, read_csv, weekly

TABLE = {"url": "sqlite:///plans.db", "table": 'budgets"; drop table x'}
TABLE |= {"connect_args": {"timeout": 30}}


def second_world():
    world = worlds.small()
    world.live_week(world.spend[:, world.now])
    return world


@pytest.fixture(scope="module")
def waiting(first_week, tmp_path_factory):
    folder = shutil.copytree(first_week, tmp_path_factory.mktemp("waiting") / "team")
    weekly(worlds.write(second_world(), folder, publishing={"approval": True, **TABLE}))
    return folder


@pytest.fixture
def config(waiting, tmp_path):
    return shutil.copytree(waiting, tmp_path / "a team's") / "leverwise.yaml"


@pytest.fixture
def hook(monkeypatch):
    with apis.Webhook() as hook:
        monkeypatch.setenv("LEVERWISE_NOTIFY", hook.address)
        yield hook


def registry(config):
    return Registry("leverwise", f"{config.parent}/.leverwise")


def summary(config, folder="out"):
    return json.loads((config.parent / folder / "summary.json").read_text())


def acted_on(config):
    return (config.parent / "out/plan.csv").read_bytes(), registry(config).champion().version


def table(config):
    with closing(sqlite3.connect(config.parent / "plans.db")) as database:
        return pd.read_sql_query('select * from "budgets""; drop table x"', database)


def newest_rows(config):
    rows = table(config)
    return rows[rows["week"] == rows["week"].max()]


def look(config):
    return trigger.look_locally(Project.at(str(config)), lambda _: None)


def test_nothing_changes_until_it_is_approved_and_then_everything_does(config, first_week):
    pending, plan = summary(config, "out/pending"), config.parent / "out/pending/plan.csv"
    assert (pending["status"], pending["pending"]) == ("promoted", True)
    assert "waits for approval" in plan.with_name("report.html").read_text()
    assert acted_on(config) == ((first_week / "out/plan.csv").read_bytes(), 1)
    assert "waits for approval" in look(config)

    proposed = plan.read_bytes()
    invoke("approve", config, "--by", "finance", "--reason", "as agreed")
    assert acted_on(config) == (proposed, 2)
    assert not plan.parent.exists()
    assert "waits for approval" not in (config.parent / "out/report.html").read_text()
    assert (summary(config)["pending"], summary(config)["approval"]["by"]) == (False, "finance")
    champion = registry(config).champion()
    run = registry(config).client.get_run(champion.run_id).data.tags
    assert champion.tags["approval"] == run["approval"]
    assert run["approval"].endswith(" by finance: as agreed")
    weeks = [read_csv(folder / "out/plan.csv") for folder in (first_week, config.parent)]
    cells = pd.concat(weeks, ignore_index=True)  # a table that is named later catches up
    pd.testing.assert_frame_equal(table(config)[cells.columns], cells)
    assert look(config) == trigger.UNCHANGED
    with pytest.raises(InputError, match="No plan is waiting"):
        invoke("reject", config, "--reason", "too late")


def test_a_rejected_plan_is_recorded_and_not_made_again(config):
    before = acted_on(config)
    invoke("reject", config, "--reason", "too bold")
    assert acted_on(config) == before
    assert not (config.parent / "out/pending").exists()
    assert registry(config).get("2").tags["rejection"].endswith(": too bold")
    assert look(config) == trigger.UNCHANGED
    with pytest.raises(InputError, match="No plan is waiting"):
        invoke("approve", config)


def change_the_total(config):
    config.write_text(config.read_text().replace("max_change: 0.4", "max_change: 0.2"))


def edit_the_plan(config):
    with (config.parent / "out/pending/plan.csv").open("a") as file:
        file.write("a row of my own\n")


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        (change_the_total, [], "settings have changed"),
        (edit_the_plan, ["--despite-changes"], "has been edited"),
        (lambda config: registry(config).demote(), ["--despite-changes"], "champion has changed"),
        (lambda _: None, ["--run", "20240101-000000-abcdef"], "now that of the run"),
    ],
)
def test_a_stale_plan_is_not_approved(config, change, options, said):
    change(config)
    with pytest.raises(InputError, match=said):
        invoke("approve", config, *options)
    assert summary(config)["model_version"] == 1


def test_a_newer_run_replaces_it_and_a_small_move_needs_nobody(config):
    first = summary(config, "out/pending")
    assert first["share_moved"] == pytest.approx(first["moved"] / first["total"])
    assert first["share_moved"] > 0.02
    again = weekly(worlds.write(second_world(), config.parent, publishing={"approval": 0.02}))
    assert summary(config, "out/pending")["run"] == again["run"] != first["run"]
    last = weekly(worlds.write(second_world(), config.parent, publishing={"approval": 0.9}))
    assert (last["pending"], summary(config)["run"]) == (False, last["run"])
    assert not (config.parent / "out/pending").exists()


@pytest.mark.parametrize(
    ("place", "is_approved"),
    [
        ((plan_table, "try_writing"), False),
        ((storage, "swap"), False),
        ((Registry, "promote"), True),
        ((plan_table, "write"), True),
        ((storage, "remove"), True),
    ],
)
def test_an_approval_that_is_cut_short_is_undone_or_completed(
    config, monkeypatch, place, is_approved
):
    def die(*_, **__):
        raise KeyboardInterrupt  # which nothing catches, so nothing is tidied

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(*place, die)
        approval.approve(Project.at(str(config)), Signature("finance", ""))
    invoke("models", config, "list")
    assert (
        summary(config)["model_version"] == registry(config).champion().version == 1 + is_approved
    )
    assert ("approval" in registry(config).get("2").tags) == is_approved
    assert (config.parent / "out/pending/plan.csv").exists() != is_approved
    if not is_approved:
        invoke("approve", config)
    assert set(newest_rows(config)["run"]) == {summary(config)["run"]}


def test_a_table_that_cannot_be_written_stops_the_whole_publication(config):
    with closing(sqlite3.connect(config.parent / "plans.db")) as database:
        database.execute('drop table "budgets""; drop table x"')
        database.execute('create table "budgets""; drop table x" (other)')
    before = acted_on(config)
    with pytest.raises(LeverwiseError, match=r"publishing\.table"):
        invoke("approve", config)
    assert acted_on(config) == before


def test_a_rollback_publishes_the_restored_champions_plan_with_it(config):
    invoke("approve", config)
    rejected, _ = acted_on(config)
    invoke("models", config, "rollback", "--publish", "--reason", "it was wrong")
    invoke("plan", config)
    assert acted_on(config) == ((config.parent / "out/what_if/plan.csv").read_bytes(), 1)
    assert acted_on(config)[0] != rejected
    assert registry(config).champion().tags["restored"].endswith("it was wrong")
    assert (
        newest_rows(config)["budget"].tolist()
        == read_csv(config.parent / "out/plan.csv")["budget"].tolist()
    )
    assert look(config) == trigger.UNCHANGED

    invoke("prune", config, "--keep", 1)
    assert [version.version for version in registry(config).versions()] == [1, 2]
    assert len([*config.parent.glob(".leverwise/plans/*")]) == 3


def test_each_event_is_told_once_and_its_command_works(config, hook):
    for _ in range(2):
        invoke("watch", config, "--once")
    (waits,) = hook.alerts
    assert waits["title"].endswith("waits for approval")
    worlds.as_printed(waits["message"].split("`")[1])
    invoke("watch", config, "--once")
    assert [title.split()[-1] for title in hook.titles()] == ["approval", "published"]


def test_an_alert_that_cannot_be_sent_fails_nothing_and_goes_later(config, hook):
    hook.faults = {"POST": [500]}
    invoke("approve", config)
    assert (registry(config).champion().version, hook.alerts) == (2, [])
    invoke("watch", config, "--once")
    assert len(hook.alerts) == 1


def test_a_decision_and_then_the_data_become_overdue(config, hook, monkeypatch):
    for days, last in ((1, "waits for approval"), (3, "is overdue"), (11, "are overdue")):
        monkeypatch.setattr(alerts, "started", lambda _, d=days: datetime.now(UTC) - timedelta(d))
        invoke("watch", config, "--once")
        assert hook.titles()[-1].endswith(last)
    assert len(hook.alerts) == 3


def test_a_failure_is_told_once_for_each_change(config, hook):
    table = config.parent / "markets.csv"
    for header in ("bookings", "bookings", "holiday"):
        second_world().markets().drop(columns=header).to_csv(table, index=False)
        with pytest.raises(InputError):
            invoke("watch", config, "--once")
    assert ["no column 'bookings'" in alert["message"] for alert in hook.alerts] == [True, False]


def test_monitoring_is_told_with_what_it_found(config, hook):
    invoke("reject", config, "--reason", "no")
    alerts.announce(Project.at(str(config)), {"week": "2024-12-09", "alerts": ["It has drifted."]})
    (alert,) = hook.alerts
    assert alert["message"].startswith("It has drifted.")


def test_a_finding_is_told_once_whatever_its_figures_and_its_company(config, hook):
    invoke("reject", config, "--reason", "no")
    for found in (["'a1' is at 0.5."], ["'a1' is at 0.6.", "'a2' is at 1."], ["'a2' is at 2."]):
        alerts.announce(Project.at(str(config)), {"week": "2024-12-09", "alerts": found})
    assert len(hook.alerts) == 2


def test_an_outage_is_told_again_after_a_new_plan_and_hides_nothing_overdue(
    config, hook, monkeypatch
):
    def outage():
        (table := config.parent / "markets.csv").rename(away := config.parent / "away")
        with pytest.raises(InputError):
            invoke("watch", config, "--once")
        away.rename(table)

    outage()
    invoke("models", config, "publish")
    monkeypatch.setattr(alerts, "started", lambda _: datetime.now(UTC) - timedelta(11))
    outage()
    endings = [title.split()[-1] for title in hook.titles()]
    assert endings == ["failed", "published", "failed", "overdue"]


def test_another_database_is_a_change_of_settings(config):
    config.write_text(config.read_text().replace("plans.db", "other.db"))
    with pytest.raises(InputError, match="settings have changed"):
        invoke("approve", config)
