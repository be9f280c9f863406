"""The store by itself: its plans as later runs read them, its pointer, and earlier formats."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

from leverwise.components.store import OvertakenError, Store
from leverwise.config import parse_config
from leverwise.errors import DamagedError
from leverwise.inputs.plans import plan_features, read_plans
from leverwise.inputs.reading import read_inputs
from leverwise.model_registry.registry import Registry
from leverwise.runtime import storage
from leverwise.runtime.layout import Own
from leverwise.tables.periods import Calendar
from leverwise.tables.table import Findings
from tests.support import services, stores, worlds


@pytest.fixture
def store(tmp_path):
    return Store(str(tmp_path), "ours")


def publish(store, run, rows, columns=("budget",), **fields):
    cells = pd.DataFrame(rows, columns=["week", "city", "lever", *columns])
    stores.publish(store, run, cells.assign(reference=1, iob=2), **fields)


def earlier_cells(store, period="week"):
    return store.earlier_cells(store.state(), Calendar(period), pd.Timestamp.max)


def test_each_weeks_last_plan_comes_with_its_promise_and_no_other_names_does(store):
    theirs = Store(store.home, "theirs")
    publish(store, "1", [("2024-01-01", "007", "ads", 5), ("2024-01-01", "gone", "ads", 1)])
    publish(store, "2", [("2024-01-01", "007", "ads", 6)], gains=3)
    held = {"status": "held", "gains": -9}  # by the model that did not pass
    publish(store, "3", [("2024-01-08", "NA", "ads", 7, -2)], ("budget", "nudge"), **held)
    publish(theirs, "4", [("2024-01-08", "NA", "ads", 8)])
    publish(store, "5", [("2024-02-01", "NA", "ads", 9)], period="month")
    cells = earlier_cells(store)
    assert cells[["week", "city", "budget", "nudge", "status"]].fillna(0).to_numpy().tolist() == [
        ["2024-01-01", "007", 6, 0, "promoted"],
        ["2024-01-08", "NA", 7, -2, "held"],
    ]
    assert cells["promised"].tolist() == [3, 0]
    assert theirs.present()["week"] == "2024-01-08"
    assert Store(store.home, "nobody").present() is None


def test_each_week_of_a_plan_has_its_own_promise(store):
    weeks = ["2024-01-01", "2024-01-08", "2024-01-15"]
    rows = [(week, city, "ads", 5) for week in weeks for city in "ab"]
    publish(store, "1", rows, gains=[7, 4, 1])
    assert earlier_cells(store).groupby("week")["promised"].first().tolist() == [7, 4, 1]


def test_numbered_weeks_and_a_national_buy_become_features_of_their_own_rows(store):
    markets = pd.DataFrame(
        [
            (week, city, size, 3 + week % 2, 40 + week)
            for week in range(1, 21)
            for city, size in (("a", 100), ("b", 300))
        ],
        columns=["week", "city", "outcome", "ads", "tv"],
    )
    config = parse_config({"markets": {"path": "m", "levers": ["ads", "tv"], "national": ["tv"]}})
    panel = read_inputs(config, Findings(), {"markets": markets}).panel
    assert read_plans(earlier_cells(store, "numbered"), panel, []) is None
    for week in (20, 21):
        rows = [(week, "a", "ads", 5), (week, "all", "tv", 80)]
        publish(store, str(week), rows, period="numbered", gains=10)
    cells = read_plans(earlier_cells(store, "numbered"), panel, [])
    plans = plan_features(cells, panel.schema).fillna(-1)
    assert set(plans["week"]) == {panel.history["week"].max()}
    assert plans[["city", "plan_0", "plan_1"]].to_numpy().tolist() == [["a", 5, 20], ["b", -1, 60]]
    assert set(cells["promised"]) == {10}


def test_a_lost_pointer_is_put_back_from_its_spare_or_else_named(store):
    store.append(store.state(), event := stores.event("1"))
    pointer = Path(Own.POINTER.of(store.home, store.name))
    for lose in (pointer.unlink, lambda: pointer.write_bytes(b"")):
        lose()
        assert store.state().events == [event]
    for file in (pointer, Path(Own.SPARE_POINTER.of(store.home, store.name))):
        file.write_bytes(b"")
    with pytest.raises(DamagedError, match=pointer.name):
        store.state()


def test_an_event_is_added_only_to_the_state_that_was_seen(store):
    store.append(store.state(), stores.event("1"))
    seen = store.state()
    store.mark_registered(seen)  # which moves the pointer, and decides nothing
    store.append(seen, stores.event("2"))
    with pytest.raises(OvertakenError):
        store.append(seen, stores.event("3"))
    assert [event.run for event in store.state().events] == ["1", "2"]


def test_a_swap_whose_answer_was_lost_is_not_taken_for_a_lost_race(store, monkeypatch):
    swap = storage.swap
    monkeypatch.setattr(storage, "swap", lambda *given: swap(*given) and False)
    store.append(store.state(), event := stores.event("1"))
    assert store.state().events == [event]


def test_a_first_run_that_is_killed_as_it_writes_leaves_a_store_that_opens(store):
    rows = [("2024-01-01", "a", "ads", 5)]
    write = 0
    while stores.killed(lambda: publish(store, "1", rows), store.home, lambda n, _: n == write):  # noqa: B023
        assert store.present() is None or earlier_cells(store)["budget"].tolist() == [5]
        shutil.rmtree(store.home)
        write += 1
    assert write > 3


@pytest.mark.services
def test_one_of_two_racing_writers_wins_on_s3(monkeypatch):
    store = Store("s3://state/home", "ours")
    with services.s3("state") as aws, ThreadPoolExecutor(2) as pool:
        for name, value in aws.items():
            monkeypatch.setenv(name, value)
        from s3fs import S3FileSystem

        S3FileSystem.clear_instance_cache()
        both_have_compared = threading.Barrier(2)
        in_turn = threading.Lock()  # unlike S3, moto checks and writes in two steps
        files, _ = storage.locate(store.home)
        put = files.pipe_file

        def late(path, *given, **named):
            if path.endswith("ours.json"):
                both_have_compared.wait(30)
            with in_turn:
                put(path, *given, **named)

        def wins(seen, run):
            try:
                store.append(seen, stores.event(run))
            except OvertakenError:
                return False
            return True

        monkeypatch.setattr(files, "pipe_file", late)
        monkeypatch.setattr(storage, "locate", lambda at: (files, at.removeprefix("s3://")))
        winners = []
        for runs in (["a", "b"], ["c", "d"]):  # to make the pointer, and then to move it
            won = list(pool.map(wins, [store.state()] * 2, runs))
            assert sorted(won) == [False, True]
            winners.append(runs[won.index(True)])
            assert [event.run for event in store.state().events] == winners
        S3FileSystem.clear_instance_cache()


def as_of_format(config, number):
    """Make the state folder one that had no pointer. Returns its one plan's folder."""
    home = config.parent / ".leverwise"
    shutil.rmtree(home / "state")
    (folder,) = home.glob("plans/*")
    summary = json.loads((folder / "summary.json").read_text()) | {"format": number}
    if number == 1:
        del summary["name"]
    storage.write_json(folder / "summary.json", summary)
    return folder


@pytest.mark.parametrize("name", ["leverwise", "other"])
def test_the_first_formats_plans_go_to_the_name_that_registered_their_run(published, name):
    folder = as_of_format(published, 1)
    home = str(published.parent / ".leverwise")
    shutil.copytree(folder, folder.with_name("0-whose-model-was-deleted"))
    Registry("leverwise", home).client.set_model_version_tag("leverwise", "1", "format", "1")
    assert len(Store(home, name).state().published) == 2 * (name == "leverwise")


def test_an_earlier_formats_plan_is_not_copied_to_a_folder_that_it_never_had(published):
    as_of_format(published, 3)
    (published.parent / "out").rename(published.parent / "elsewhere")
    assert "in force" in worlds.invoke("decisions", published)
    assert not (published.parent / "out").exists()
