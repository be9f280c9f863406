"""Which plan is published, and that a run that cannot finish loses nothing."""

import errno
import html
import io
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from leverwise.cli import summaries
from leverwise.components import monitoring, steps
from leverwise.components.comparison import compared
from leverwise.components.job import Job, Project
from leverwise.components.store import Store
from leverwise.errors import InputError, LeverwiseError, explain
from leverwise.model_registry.registry import Registry
from leverwise.runtime import storage
from tests.support import worlds
from tests.support.worlds import assert_sound, invoke, read_csv, weekly

IMPOSSIBLE = {"max_wmape": 1e-6}


@pytest.fixture(scope="module")
def two_weeks(first_week, tmp_path_factory):
    """Week one has been published, and week two has been run up to the moment of publishing."""
    world, folder = worlds.small(), tmp_path_factory.mktemp("weeks")
    shutil.copytree(first_week, folder, dirs_exist_ok=True)
    world.live_week(world.spend[:, world.now])

    def stop():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        weekly(worlds.write(world, folder), stop)
    return world, folder


@pytest.fixture
def second(two_weeks, tmp_path):
    world, folder = two_weeks
    return world, shutil.copytree(folder, tmp_path / "copy") / "leverwise.yaml"


def aliases(config):
    versions = json.loads(invoke("models", config, "list", "--json"))
    return {alias: found["version"] for found in versions for alias in found["aliases"]}


def published(config):
    return {file.name: file.read_bytes() for file in (config.parent / "out").iterdir()}


def test_a_sound_retrain_is_judged_against_the_champion_and_both_plans_are_kept(second):
    _, config = second
    first, summary = published(config)["plan.csv"], weekly(config)
    assert summary["status"] == "promoted"
    assert {"wmape_vs_record", "plan_vs_champion"} <= {c["name"] for c in summary["checks"]}
    assert [entry["status"] for entry in summary["ledger"]["weeks"]] == ["promoted"]
    kept = [file.read_bytes() for file in sorted(config.parent.glob(".leverwise/plans/*/plan.csv"))]
    assert kept == [first, published(config)["plan.csv"]]
    assert summary["monitor"]["returns"]["experiments"] > 0
    changes, (then, now) = summary["changes"], (read_csv(io.BytesIO(plan)) for plan in kept)
    assert changes["model_version"] == 1
    moved = (now["budget"] - then["budget"]).abs().sum()
    assert sum(changes["causes"].values()) == pytest.approx(moved)
    invoke("models", config, "rollback")
    assert aliases(config) == {"champion": 1}


def test_a_last_plan_whose_model_is_gone_is_compared_without_causes(second, model, tmp_path):
    _, config = second
    steps.validate(project := Project.at(str(config)), tmp_path / "job", True)
    Registry("leverwise", project.home).client.delete_model_version("leverwise", "1")
    in_force = Store(project.home, "leverwise").state().in_force
    _, changes = compared(Job(tmp_path / "job"), model.plan()._result, in_force)
    assert "no version '1'" in changes["unexplained"]
    assert (changes["causes"], len(changes["levers"])) == ({}, 2)


def test_a_rejected_model_leaves_the_champion_to_plan_the_new_week(second):
    world, config = second
    summary = weekly(worlds.write(world, config.parent, gate=IMPOSSIBLE))
    assert (summary["status"], summary["model_version"]) == ("kept_champion", 1)
    plan, candidate = (
        read_csv(config.parent / "out" / f) for f in ("plan.csv", "candidate_plan.csv")
    )
    assert set(plan["week"]) == {f"{world.weeks[world.now]:%Y-%m-%d}"}
    assert_sound(plan, world.spend[:, world.now - 1].sum())
    assert not plan["budget"].equals(candidate["budget"])
    assert not plan["budget"].equals(plan["reference"])
    causes = summary["changes"]["causes"]
    assert abs(causes["model"]) < 0.02 * sum(causes.values())
    assert aliases(config) == {"champion": 1, "challenger": 3}

    with pytest.raises(InputError, match=r"did not pass.*--reason"):
        invoke("models", config, "promote")
    invoke("models", config, "promote", "3", "--reason", "the limit was a typo")
    assert aliases(config) == {"champion": 3}
    assert "the limit was a typo" in invoke("models", config, "show")
    assert weekly(worlds.write(world, config.parent))["status"] == "promoted"
    assert "candidate_plan.csv" not in published(config)


def test_without_experiments_or_a_champion_the_plan_is_held_near_the_reference(tmp_path):
    world = worlds.small(experiments=0)
    total = round(1.1 * float(world.spend[:, world.now - 1].sum()), 2)
    budget = {"total": total, "reference_weeks": 1}
    summary = weekly(worlds.write(world, tmp_path, gate={}, budget=budget))
    assert (summary["status"], summary["model_version"]) == ("held", None)
    assert "unmeasured" in summary["checks"][-1]["advice"]
    plan = read_csv(tmp_path / "out/plan.csv")
    assert_sound(plan, total)
    assert plan["budget"].tolist() == pytest.approx(1.1 * plan["reference"], abs=0.02)
    top, _, rest = (tmp_path / "out/report.html").read_text().partition("</header>")
    assert "The plan is held" in top
    assert "No test has yet measured what spend causes" in top
    assert "No limit holds" not in rest


def test_a_full_disk_leaves_the_last_plan_and_the_champion(second, monkeypatch):
    _, config = second
    before, put = published(config), storage.put

    def fill_up(location, content):
        put(location, content[:10] if "/plans/" in location else content)
        if "/plans/" in location:  # the last files to be drafted
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space") as raised:
        weekly(config, lambda: monkeypatch.setattr(storage, "put", fill_up))
    assert "disk is full" in explain(raised.value)
    assert (published(config), aliases(config)) == (before, {"champion": 1})


def test_an_alias_moved_in_mlflow_is_honoured_even_during_a_run(second):
    _, config = second
    before, registry = published(config), Registry("leverwise", Project.at(str(config)).home)
    with pytest.raises(LeverwiseError, match="champion has changed"):
        weekly(
            config, lambda: registry.client.set_registered_model_alias("leverwise", "champion", "2")
        )
    assert published(config) == before
    invoke("plan", config)
    assert (
        json.loads((config.parent / "out/what_if/summary.json").read_text())["model_version"] == 2
    )
    invoke("models", config, "rollback")
    assert aliases(config) == {"champion": 1}


def test_the_monitor_alerts_on_a_collapse_and_on_the_champions_error(second, tmp_path):
    _, config = second
    markets = pd.read_csv(config.parent / "markets.csv")
    markets.loc[markets["week"] >= sorted(set(markets["week"]))[-3], "bookings"] *= 0.5
    markets.to_csv(config.parent / "markets.csv", index=False)
    steps.validate(project := Project.at(str(config)), tmp_path / "job", False)
    monitoring.drift(job := Job(tmp_path / "job"), tmp_path / "drift")
    monitoring.monitor(job, tmp_path / "drift", tmp_path / "page")
    drifted, worse = json.loads(Path(project.out, "monitor.json").read_text())["alerts"][:2]
    assert "'bookings' has drifted" in drifted
    assert "is now off by" in worse
    figures = json.loads(Path(project.out, "monitor.json").read_text())
    assert figures["ledger"]["verdict"] in summaries.of_monitor(figures)
    page = html.unescape(Path(project.out, "monitor.html").read_text())
    assert figures["ledger"]["verdict"] in page
