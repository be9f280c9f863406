"""Publishing as one act: many files and an alias change together, or none of them does.

    drafting   every file is being written under a hidden name, beside its place
    drafted    all are whole, and the alias is about to move
    decided    the alias has moved, and the drafts are being renamed

The alias is the decision. An act is on record from before its first write until after its last,
so whichever command comes next can tell a killed one's side of the decision, and finish the job.
"""

import time
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

from filelock import FileLock

from leverwise import records
from leverwise.components import archive
from leverwise.errors import LeverwiseError
from leverwise.model_registry import tracking
from leverwise.model_registry.registry import Registry
from leverwise.model_registry.version import CHALLENGER, CHAMPION, Version
from leverwise.runtime import storage

LEASE_SECONDS = 900  # object storage has no locks: an undecided act this young may be alive


@dataclass(frozen=True)
class Act:
    run: str
    status: str  # of the plan
    registry: str  # which one holds that version
    files: dict[str, bool]  # in order, each to be written or else deleted
    home: str
    started: float
    stage: Literal["drafting", "drafted", "decided"] = "drafting"

    @property
    def promotes(self) -> bool:
        """Whether its version becomes the champion, or else the challenger."""
        return self.status == "promoted"

    def draft(self, location: str) -> str:
        return storage.hidden(location, f"{self.run}.pending")

    def moved_to(self, home: str) -> Self:
        """In a copy of the folder, the act concerns the copy's files."""
        old, new = (f"{folder.rpartition('/')[0]}/" for folder in (self.home, home))

        def place(location: str) -> str:
            for before, after in ((f"{self.home}/", f"{home}/"), (old, new)):
                if location.startswith(before):
                    return after + location.removeprefix(before)
            return location

        return replace(self, home=home, files={place(k): v for k, v in self.files.items()})


def commit(
    registry: Registry,
    version: Version,
    status: str,
    files: Mapping[str, bytes | None],
    judged_against: int | None,
) -> None:
    """Give `version` its alias and put `files` in place, in order. None deletes a file.

    `judged_against` must still be the champion.
    """
    written = {location: content is not None for location, content in files.items()}
    run, identity = version.tags["run"], registry.connection.identity
    act = Act(run, status, identity, written, registry.home, time.time())
    with _alone(registry.home, registry.name):
        _settle_all(registry, own=run)
        try:
            _record(registry, act)
            for location, content in files.items():
                if content is not None:
                    storage.put(act.draft(location), content)
            _require_champion(registry, judged_against, version)
            _record(registry, act := replace(act, stage="drafted"))
            if act.promotes:
                registry.promote(version)
            else:
                registry.set_challenger(version)
        except BaseException:
            with suppress(LeverwiseError, OSError):  # then it stays on record, for the next command
                _settle(registry, act)
            raise
        _complete(registry, act)


def recover(home: str, name: str) -> None:
    """Complete or undo what a killed run left. It waits for one that is publishing now."""
    if storage.children(_folder(home, name)):
        with _alone(home, name):
            _settle_all(Registry(name, home))


def _settle_all(registry: Registry, own: str | None = None) -> None:
    folder = _folder(registry.home, registry.name)
    for file in storage.children(folder):
        if file.endswith(".draft"):  # of the record itself, so on a disk, and under the lock
            storage.remove(f"{folder}/{file}")
        elif file.endswith(".json") and (stored := _read(f"{folder}/{file}")):
            records.require_format(stored.pop("format"), "An unfinished publication")
            act = Act(**stored).moved_to(registry.home)
            young = time.time() - act.started < LEASE_SECONDS
            _settle(registry, act, storage.is_remote(folder) and young and act.run != own)


def _settle(registry: Registry, act: Act, may_be_alive: bool = False) -> None:
    if act.stage != "drafting" and act.registry != registry.connection.identity:
        raise LeverwiseError(
            f"The run {act.run} was stopped while publishing to the registry in {act.registry}. "
            "Set MLflow's variables as they were then, and run `leverwise models CONFIG list`. "
            f"If that registry is gone, delete {_folder(act.home, registry.name)}."
        )
    version = None if act.stage == "drafting" else registry.made_by(act.run)
    moved = version and (CHAMPION if act.promotes else CHALLENGER) in version.aliases
    if (moved or act.stage == "decided") and not _is_overtaken(registry, act):
        if version and moved and act.promotes:
            registry.promote(version)  # which also retires an older challenger
        _complete(registry, act)
    elif not may_be_alive:
        if version and not moved and act.stage == "drafted":
            registry.withdraw(version)
        _undo(registry, act)


def _complete(registry: Registry, act: Act) -> None:
    _record(registry, replace(act, stage="decided"))
    for location, written in act.files.items():
        if not written:
            storage.remove(location)
            continue
        with suppress(FileNotFoundError):  # it was renamed before the kill
            storage.move(act.draft(location), location)
    with suppress(LeverwiseError):  # the plan is out, and this only labels it
        if version := registry.made_by(act.run):
            tracking.mark_published(registry.connection, version.run_id, act.status)
    _close(registry, act)


def _undo(registry: Registry, act: Act) -> None:
    if act.stage != "drafting":  # from here on, drafts may be missing
        _record(registry, replace(act, stage="drafting"))
    for location in act.files:
        storage.remove(act.draft(location))
    with suppress(OSError):
        Path(act.home, "plans", act.run).rmdir()
    _close(registry, act)


def _is_overtaken(registry: Registry, act: Act) -> bool:
    """By a later plan, which was published while this act's lease was running."""
    latest = archive.latest_summary(registry.home, registry.name)
    return storage.is_remote(act.home) and latest is not None and latest["run"] > act.run


def _require_champion(registry: Registry, judged_against: int | None, new: Version) -> None:
    """A retry may find its own version already crowned."""
    champion = registry.champion()
    if (champion and champion.version) not in (judged_against, new.version):
        raise LeverwiseError(
            "The champion was changed while this run was in progress, so the gate's verdict is "
            "out of date. Nothing was published. Run again."
        )


def _record(registry: Registry, act: Act) -> None:
    file = f"{_folder(act.home, registry.name)}/{act.run}.json"
    storage.write_json(file, {"format": records.FORMAT, **asdict(act)})


def _close(registry: Registry, act: Act) -> None:
    storage.remove(f"{_folder(act.home, registry.name)}/{act.run}.json")


def _read(file: str) -> Any:
    with suppress(FileNotFoundError):  # its act has just ended
        return storage.read_json(file)


def _folder(home: str, name: str) -> str:
    return f"{home}/publishing/{name}"


def _alone(home: str, name: str) -> AbstractContextManager[object]:
    """The system frees the lock of a process that dies."""
    return nullcontext() if storage.is_remote(home) else FileLock(f"{_folder(home, name)}.lock")
