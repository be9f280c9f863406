"""A kill at each write of publishing, and what the next command makes of it."""

import itertools
import json
import shutil
import threading
from dataclasses import dataclass, replace
from pathlib import Path

import pytest

from leverwise.components import approval, preflight, steps
from leverwise.components.job import Project
from leverwise.components.store import Event, Store
from leverwise.config import load_config
from leverwise.model_registry.registry import Registry
from leverwise.pipelines import trigger
from leverwise.runtime import storage
from tests.support import services, worlds
from tests.support.stores import killed


@dataclass
class Pending:
    """The second week, run up to the moment of publishing."""

    folder: Path
    files: dict  # that it is about to store
    event: Event

    def copy(self, target):
        return shutil.copytree(self.folder, target, ignore=shutil.ignore_patterns("code"))

    def publish(self, folder, alias="champion", project=None):
        project = project or Project.at(f"{folder}/leverwise.yaml")
        store = Store(project.home, "leverwise")
        store.put(self.event.run, self.files)
        event = replace(self.event, alias=alias)
        approval.commit(project, load_config(project.config), store.state(), event)


@pytest.fixture(scope="module")
def pending(first_week, tmp_path_factory):
    folder = shutil.copytree(first_week, tmp_path_factory.mktemp("pending") / "team")
    (folder / "out/candidate_plan.csv").write_text("of an earlier run, and so to be deleted")
    world = worlds.small()
    world.live_week(world.spend[:, world.now])
    files = {}
    events = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Store, "put", lambda _, __, contents: files.update(contents))
        patch.setattr(approval, "commit", lambda *given: events.append(given[-1]))
        worlds.weekly(worlds.write(world, folder))
    return Pending(folder, files, *events)


def registry_in(folder):
    return Registry("leverwise", f"{folder}/.leverwise")


def files_in(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def state(folder):
    """All that publishing may change, with any file that it should not have left in `out`."""
    store = Store(f"{folder}/.leverwise", "leverwise")
    kept = [files_in(Path(store.place(event.run))) for event in store.state().events]
    registry = registry_in(folder)
    versions = [
        (v.aliases, v.tags.get("replaced"), "promotion" in v.tags) for v in registry.versions()
    ]
    label = registry.client.get_run(registry.get("2").run_id).data.tags.get("published")
    return files_in(folder / "out"), versions, label, kept


def before_the_pointer(_, what):
    return what.startswith("os.rename") and "/state/" in what


def among_the_renames(_, what):
    return what.startswith("os.rename") and "/out/.plan.csv." in what


def interrupted(pending, folder, when, alias="champion"):
    registry_in(pending.copy(folder)).versions()  # MLflow follows the copy: not a write of ours
    return killed(lambda: pending.publish(folder, alias), folder, when)


@pytest.fixture(scope="module")
def ends(pending, tmp_path_factory):
    """The state before publishing, and after it with each alias."""
    found = {"old": state(pending.folder)}
    for alias in ("champion", "challenger"):
        pending.publish(folder := pending.copy(tmp_path_factory.mktemp("ends") / "team"), alias)
        found[alias] = state(folder)
    assert [aliases for aliases, *_ in found["champion"][1]] == [[], ["champion"]]
    assert [aliases for aliases, *_ in found["challenger"][1]] == [["champion"], ["challenger"]]
    assert found["champion"][0]["plan.csv"] != found["old"][0]["plan.csv"]
    assert "candidate_plan.csv" not in found["champion"][0]
    return found


@pytest.mark.parametrize(
    ("alias", "stride"),
    [
        pytest.param("champion", 1, marks=pytest.mark.services),
        ("champion", 5),
        ("challenger", 7),
    ],
)
def test_a_kill_at_each_write_leaves_all_old_or_all_new(pending, ends, tmp_path, alias, stride):
    is_new = []
    for write in itertools.count(0, stride):
        folder = tmp_path / str(write)
        if not interrupted(pending, folder, lambda number, _, at=write: number == at, alias):
            break
        worlds.invoke("models", folder / "leverwise.yaml", "list")
        found = state(folder)
        assert found in (ends["old"], ends[alias]), write
        is_new.append(found == ends[alias])
        shutil.rmtree(folder)
    assert write > 2 * len(pending.files)
    assert is_new == sorted(is_new) and set(is_new) == {False, True}


def test_a_kill_while_the_copies_are_mended_is_mended_too(pending, ends, tmp_path):
    folder = tmp_path / "team"
    assert interrupted(pending, folder, lambda _, what: what == "commit")
    project = Project.at(f"{folder}/leverwise.yaml")
    for write in itertools.count(0, 3):
        if not killed(project.open, folder, lambda number, _, at=write: number == at):
            break
    assert state(folder) == ends["champion"]


COMMANDS = {
    "check": lambda config, _: worlds.invoke("check", config),
    "plan": lambda config, spare: worlds.invoke("plan", config, "--out", spare),
    "a pipeline": lambda config, spare: steps.validate(Project.at(str(config)), spare, False),
    "watch": lambda config, _: trigger.look_locally(Project.at(str(config)), lambda _: None),
    "checks": lambda config, _: preflight.checks(Project.at(str(config)), load_config(config)),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_any_next_command_settles_it(pending, ends, tmp_path, command):
    folder = tmp_path / "team"
    assert interrupted(pending, folder, among_the_renames)
    assert state(folder) not in ends.values()
    COMMANDS[command](folder / "leverwise.yaml", tmp_path / "spare")
    assert state(folder) == ends["champion"]


def test_a_kill_before_the_pointer_moves_leaves_nothing_to_settle(pending, ends, tmp_path):
    assert interrupted(pending, tmp_path / "team", before_the_pointer)
    assert state(tmp_path / "team") == ends["old"]


def test_a_copy_made_after_the_kill_settles_its_own_files(pending, ends, tmp_path):
    folder = tmp_path / "team"
    assert interrupted(pending, folder, among_the_renames)
    left, copy = state(folder), shutil.copytree(folder, tmp_path / "copy")
    worlds.invoke("models", copy / "leverwise.yaml", "list")
    assert (state(copy), state(folder)) == (ends["champion"], left)


def test_a_folder_that_mixes_two_plans_follows_a_restored_backup(pending, ends, tmp_path):
    folder = tmp_path / "team"
    assert interrupted(pending, folder, lambda _, what: "rename" in what and "out/.summ" in what)
    shutil.rmtree(folder / ".leverwise")
    shutil.copytree(pending.folder / ".leverwise", folder / ".leverwise")
    worlds.invoke("models", folder / "leverwise.yaml", "list")
    expected = ends["old"][0].copy()
    del expected["candidate_plan.csv"]
    assert files_in(folder / "out") == expected


def test_an_edited_plan_is_put_back_and_the_edit_is_kept(published):
    plan = published.parent / "out/plan.csv"
    own = plan.read_bytes()
    plan.write_bytes(own + b"a row of my own\n")
    worlds.invoke("decisions", published)
    assert plan.read_bytes() == own
    assert plan.with_name("plan.edited.csv").read_bytes().endswith(b"my own\n")


def test_a_command_does_not_disturb_a_live_publisher(pending, ends, tmp_path, monkeypatch):
    folder = pending.copy(tmp_path / "team")
    reader = threading.Thread(target=Project.at(f"{folder}/leverwise.yaml").open)
    move = storage.move

    def with_a_reader(source, target):
        if target.endswith("out/plan.csv") and reader.ident is None:
            reader.start()
            reader.join(1)
        move(source, target)

    monkeypatch.setattr(storage, "move", with_a_reader)
    pending.publish(folder)
    reader.join()
    assert state(folder) == ends["champion"]


def test_in_object_storage_too(pending, tmp_path, monkeypatch):
    folder, team = pending.copy(tmp_path / "team"), "s3://budgets/team"
    with services.s3("budgets") as aws:
        uri = registry_in(folder).connection.tracking_uri
        for name, value in (aws | {"MLFLOW_TRACKING_URI": uri}).items():
            monkeypatch.setenv(name, value)
        storage.locate(team)[0].clear_instance_cache()
        project = Project(f"{folder}/leverwise.yaml", f"{team}/.leverwise", f"{team}/out")
        remote = replace(pending, event=replace(pending.event, out=project.out))
        summary = json.loads(pending.files["summary.json"])

        def die(*_):
            raise KeyboardInterrupt

        for place, is_decided in (((storage, "swap"), False), ((Registry, "promote"), True)):
            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
                patch.setattr(*place, die)
                remote.publish(folder, project=project)
            project.open()
            assert storage.children(project.out) == sorted(pending.files) * is_decided
            assert Store(project.home, "leverwise").present() == (summary if is_decided else None)
            assert Registry("leverwise", project.home).champion().version == 1 + is_decided
        storage.locate(team)[0].clear_instance_cache()
