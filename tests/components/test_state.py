"""A state folder that is damaged, pruned, or backed up and restored."""

import json
import re
import shutil
import subprocess

import pytest

from leverwise.components import steps
from leverwise.components.job import Job, Project
from leverwise.errors import DamagedError, LeverwiseError, with_config
from leverwise.model_registry.connection import Connection
from leverwise.model_registry.registry import Registry
from leverwise.pipelines import trigger
from leverwise.runtime import storage
from tests.support import worlds
from tests.support.worlds import invoke, weekly

# The files that nothing can rebuild. Of any other kind, commands go on as if nothing had happened.
PRECIOUS = r"mlflow\.db|artifacts/.*/artifacts/record/.*"


@pytest.fixture(scope="module")
def lived_in(first_week, tmp_path_factory):
    """Two weeks have been published, and a third waits."""
    folder = shutil.copytree(first_week, tmp_path_factory.mktemp("lived") / "team")
    world = worlds.small()
    for approval in (False, True):
        world.live_week(world.spend[:, world.now])
        project = Project.at(str(worlds.write(world, folder, publishing={"approval": approval})))
        trigger.look_locally(project, lambda _, project=project: weekly(project.config))
    for name in ("alerts/leverwise/receipt", "logs/a.log", "plan_names.json"):
        storage.write_json(f"{project.home}/{name}", {"format": 2, "names": {}})
    return folder


@pytest.fixture
def config(lived_in, tmp_path):
    return shutil.copytree(lived_in, tmp_path / "the team's") / "leverwise.yaml"


def champion(config):
    return Registry("leverwise", f"{config.parent}/.leverwise").champion()


def kinds_of_file(config):
    """One of each, and of a model's the champion's own."""
    home, own = config.parent / ".leverwise", champion(config).run_id
    kinds = {}
    for file in sorted(file for file in home.rglob("*") if file.is_file()):
        path = file.relative_to(home).as_posix()
        if not path.startswith("artifacts") or own in path:
            kind = re.sub(r"[\d-]{16}\w{6}|[0-9a-f]{8,}", "ID", path)
            kind = re.sub(r"(record|code|plan|data)/.*(\.\w+)$", r"\1/*\2", kind)
            kinds["cache/*.zip" if re.match(r"cache.*zip", kind) else kind] = file
    return kinds


def use(config, scratch):
    """All that reads the state, short of training."""
    project = Project.at(str(config))
    trigger.State.read(project.home, "leverwise")
    trigger.look_locally(project, lambda _: None)
    steps.validate(project, scratch / "job", True)
    job = Job(scratch / "job")
    assert job.inputs.plans["week"].nunique() == 2
    return job


def test_emptying_any_one_file_loses_no_champion_in_silence(config, tmp_path):
    kinds = kinds_of_file(config)
    assert len(kinds) > 30
    for kind, file in kinds.items():
        before = file.read_bytes() if file.exists() else None
        file.write_bytes(b"")
        if re.fullmatch(PRECIOUS, kind):
            with pytest.raises(LeverwiseError, match=rf"{file.name} is damaged.*(Restore|Delete)"):
                use(config, tmp_path)
        else:
            use(config, tmp_path)
            assert champion(config).version == 2, kind
        if before is None:
            file.unlink()
        else:
            file.write_bytes(before)


@pytest.mark.parametrize("content", [b"", b"overwritten" * 500])
def test_the_feature_store_is_rebuilt_from_the_tables(config, tmp_path, content):
    job, store = use(config, tmp_path), config.parent / ".leverwise/features"
    steps.features(job, tmp_path / "before")
    for name in ("registry.db", "online.db", "format.json", "leverwise/catalog.json"):
        (store / name).write_bytes(content)
        steps.features(job, tmp_path / "after")
        assert (store / name).read_bytes() not in (b"", content)
    assert (
        len({(tmp_path / f"{run}/features.parquet").read_bytes() for run in ("before", "after")})
        == 1
    )


def test_a_kept_plan_is_mended_from_mlflow_or_else_named(config, tmp_path):
    first = min(config.parent.glob(".leverwise/plans/*/plan.csv"))
    whole = first.read_bytes()
    first.write_bytes(whole[:-20])
    use(config, tmp_path)
    assert first.read_bytes() == whole
    for copy in (first, *config.parent.glob(".leverwise/artifacts/*/artifacts/plan/plan.csv")):
        copy.write_bytes(b"")
    with pytest.raises(DamagedError, match=f"or delete .*{first.parent.name}"):
        use(config, tmp_path)


def test_a_run_goes_on_once_a_damaged_champion_is_demoted_as_printed(config):
    for file in config.parent.glob(".leverwise/artifacts/**/record/record.json"):
        file.write_bytes(b"")
    with pytest.raises(LeverwiseError) as raised:
        weekly(config)
    worlds.as_printed(with_config(str(raised.value), str(config)).split("`")[-2])
    assert any("has no champion" in warning for warning in weekly(config)["warnings"])


def test_pruning_keeps_what_the_champion_and_the_ledger_need(config):
    home = config.parent / ".leverwise"
    invoke("approve", config)
    invoke("models", config, "publish")
    ledger = json.loads((config.parent / "out/summary.json").read_text())["ledger"]
    first = min(home.glob("plans/*"))
    shutil.copytree(first, replaced := first.with_name("20000101-000000-replaced"))
    registry = Registry("leverwise", str(home))
    files = home / "artifacts" / registry.get("1").run_id / "artifacts"
    assert "Would delete 1 version and 1 replaced" in invoke(
        "prune", config, "--keep=1", "--dry-run"
    )
    assert replaced.exists() and any(files.iterdir())
    invoke("prune", config, "--keep=1")
    assert [version.version for version in registry.versions()] == [2, 3]
    assert not replaced.exists() and not any(files.glob("*"))
    invoke("models", config, "publish")
    assert json.loads((config.parent / "out/summary.json").read_text())["ledger"] == ledger
    invoke("models", config, "rollback", "--publish")


def test_the_manuals_backup_restores_everything_in_another_folder(config, tmp_path):
    section = (worlds.ROOT / "docs/unattended.md").read_text().partition("## Backups")[2]
    backup, restore = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)[:2]
    subprocess.run(["sh", "-ec", backup], cwd=config.parent, check=True)
    state = shutil.ignore_patterns(".leverwise", "out")
    restored = shutil.copytree(config.parent, tmp_path / "new", ignore=state) / config.name
    shutil.rmtree(config.parent)
    subprocess.run(["sh", "-ec", restore], cwd=restored.parent, check=True)
    use(restored, tmp_path)
    invoke("approve", restored)
    invoke("plan", restored)
    assert champion(restored).version == 3


def test_no_tag_is_too_long_for_unity_catalog(config, monkeypatch):
    registry = Registry("leverwise", f"{config.parent}/.leverwise")
    version = registry.champion()
    assert len(version.tags["gate_checks"]) > 1000
    monkeypatch.setattr(Connection, "is_catalog", True)
    number = registry.register(registry.client.get_run(version.run_id).info, version.tags)
    stored = registry.client.get_model_version("leverwise", str(number)).tags
    assert max(map(len, stored.values())) == 1000
    assert registry.get(str(number)).checks == version.checks
