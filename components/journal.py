"""Publishing as one transaction: files, an alias and a table change together, or none does.

    drafting   every file is being written under a hidden name, beside its place
    drafted    all are whole, and the alias is about to move
    decided    the alias has moved, and the drafts are being renamed

The alias is the decision; where none moves, the record's own stage is. A transaction is on record
from before its first write until after its last, so whichever command comes next can tell a killed
one's side of the decision, and finish the job.
"""

import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Self

from filelock import FileLock

from leverwise import records
from leverwise.components import archive, plan_table
from leverwise.config.platform import Publishing
from leverwise.errors import DamagedError, LeverwiseError
from leverwise.model_registry import tracking
from leverwise.model_registry.registry import Registry
from leverwise.model_registry.version import CHALLENGER, CHAMPION, Version
from leverwise.runtime import storage

LEASE_SECONDS = 900  # object storage has no locks: an undecided transaction this young may be alive
# By the "gate", a promoted plan's version becomes the champion, and any other the challenger.
Move = Literal["gate", "restore", "none"]


@dataclass(frozen=True)
class Terms:
    """What a transaction does besides writing its files."""

    move: Move = "gate"
    run: str | None = None  # of its plan; by default the one that made its version
    tags: dict[str, str] = field(default_factory=dict)  # for the version and its MLflow run
    settings: Publishing = field(default_factory=Publishing)
    require: Callable[[], None] = lambda: None  # raises if the transaction is out of date


@dataclass(frozen=True)
class Transaction:
    """As it is on record."""

    run: str
    status: str  # of the plan
    registry: str  # which one holds the version
    files: dict[str, bool]  # in order, each to be written or else deleted
    home: str
    started: float
    stage: Literal["drafting", "drafted", "decided"] = "drafting"
    move: Move = "gate"
    version: int | None = None  # by default, the one that `run` made
    tags: dict[str, str] = field(default_factory=dict)

    @property
    def alias(self) -> str | None:
        """The one that its version gets."""
        if self.move == "none":
            return None
        return CHAMPION if self.move == "restore" or self.status == "promoted" else CHALLENGER

    @property
    def kept_plan(self) -> dict[str, str]:
        """Where the archive gets each of its plan's files; empty if it publishes no plan."""
        places = {name: f"{self.home}/plans/{self.run}/{name}" for name in archive.KEPT}
        return {name: place for name, place in places.items() if place in self.files}

    def draft(self, location: str) -> str:
        return storage.hidden(location, f"{self.run}.pending")

    def moved_to(self, home: str) -> Self:
        """In a copy of the folder, it concerns the copy's files."""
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
    terms: Terms | None = None,
) -> None:
    """Give `version` its alias and put `files` in place, in order. None deletes a file.

    Where an alias moves or a plan goes out, `judged_against` must still be the champion.
    """
    terms = terms or Terms()
    act = Transaction(
        run=terms.run or version.tags["run"],
        status=status,
        registry=registry.connection.identity,
        files={location: content is not None for location, content in files.items()},
        home=registry.home,
        started=time.time(),
        move=terms.move,
        version=version.version,
        tags=terms.tags,
    )
    with _alone(registry.home, registry.name):
        _settle_all(registry, terms.settings, own=act.run)
        terms.require()
        if act.kept_plan:
            _require_newest(registry, act)
        try:
            _record(registry, act)
            for location, content in files.items():
                if content is not None:
                    storage.put(act.draft(location), content)
            if act.kept_plan and terms.settings.table:
                plan_table.try_writing(terms.settings)
            if act.alias or act.kept_plan:
                _require_champion(registry, judged_against, version)
            _record(registry, act := replace(act, stage="drafted"))
            _move_alias(registry, act, version)
        except BaseException:
            with suppress(LeverwiseError, OSError):  # then it stays on record, for the next command
                _settle(registry, act, terms.settings)
            raise
        _complete(registry, act, terms.settings)


def recover(home: str, name: str, settings: Publishing | None = None) -> None:
    """Complete or undo what a killed command left. It waits for one that is publishing now."""
    if storage.children(_folder(home, name)):
        with _alone(home, name):
            _settle_all(Registry(name, home), settings or Publishing())


def _move_alias(registry: Registry, act: Transaction, version: Version) -> None:
    """It is harmless to do this again."""
    if act.move == "gate" and act.alias == CHAMPION:
        registry.promote(version)  # which also retires an older challenger
    elif act.alias:
        registry.set_alias(act.alias, version)


def _settle_all(registry: Registry, settings: Publishing, own: str | None = None) -> None:
    folder = _folder(registry.home, registry.name)
    for file in storage.children(folder):
        if file.endswith(".draft"):  # of the record itself, so on a disk, and under the lock
            storage.remove(f"{folder}/{file}")
        elif file.endswith(".json") and (stored := _read(f"{folder}/{file}")):
            records.require_format(stored.pop("format"), "An unfinished publication")
            act = Transaction(**stored).moved_to(registry.home)
            young = time.time() - act.started < LEASE_SECONDS
            _settle(registry, act, settings, storage.is_remote(folder) and young and act.run != own)


def _settle(
    registry: Registry, act: Transaction, settings: Publishing, may_be_alive: bool = False
) -> None:
    if act.stage != "drafting" and act.registry != registry.connection.identity:
        raise LeverwiseError(
            f"The run {act.run} was stopped while publishing to the registry in {act.registry}. "
            "Set MLflow's variables as they were then, and run `leverwise models CONFIG list`. "
            f"If that registry is gone, delete {_folder(act.home, registry.name)}."
        )
    version = None if act.stage == "drafting" else _version(registry, act)
    moved = version and act.alias in version.aliases
    if (moved or act.stage == "decided") and not _is_overtaken(registry, act):
        if version and moved:
            _move_alias(registry, act, version)
        _complete(registry, act, settings)
    elif not may_be_alive:
        if version and not moved and act.stage == "drafted" and act.move == "gate":
            registry.withdraw(version)
        _undo(registry, act)


def _version(registry: Registry, act: Transaction) -> Version | None:
    if act.version is None:
        return registry.made_by(act.run)
    return next((found for found in registry.versions() if found.version == act.version), None)


def _complete(registry: Registry, act: Transaction, settings: Publishing) -> None:
    _record(registry, replace(act, stage="decided"))
    for location, written in act.files.items():
        if not written:
            storage.remove(location)
            continue
        with suppress(FileNotFoundError):  # it was renamed before the kill
            storage.move(act.draft(location), location)
    if act.kept_plan and settings.table:
        plan = {name: storage.read(place) for name, place in act.kept_plan.items()}
        try:
            plan_table.write(settings, registry.name, [plan])
        except LeverwiseError as error:
            raise LeverwiseError(
                f"The plan of the run {act.run} is published, but its table is behind. Do not "
                f"publish it again: the next command writes the table. {error}"
            ) from None
    if act.tags and (version := _version(registry, act)):
        registry.tag(version, act.tags)
        tracking.tag(registry.connection, version.run_id, act.tags)
    with suppress(LeverwiseError):  # the plan is out, and this only labels it
        if act.kept_plan and (version := registry.made_by(act.run)):
            tracking.tag(registry.connection, version.run_id, {"published": act.status})
    _close(registry, act)


def _undo(registry: Registry, act: Transaction) -> None:
    if act.stage != "drafting":  # from here on, drafts may be missing
        _record(registry, replace(act, stage="drafting"))
    for location in act.files:
        storage.remove(act.draft(location))
    for location in act.files:
        if Path(location).parent.name in (act.run, "pending"):  # a folder that it may have made
            with suppress(OSError):
                Path(location).parent.rmdir()
    _close(registry, act)


def _is_overtaken(registry: Registry, act: Transaction) -> bool:
    """By a later plan, which was published while this one's lease was running."""
    latest = archive.latest_summary(registry.home, registry.name)
    return storage.is_remote(act.home) and latest is not None and latest["run"] > act.run


def _require_newest(registry: Registry, act: Transaction) -> None:
    """The archive is in the order in which runs began, and its last plan is the one to act on."""
    latest = (archive.latest_summary(registry.home, registry.name) or {}).get("run", "")
    if latest.rpartition("-")[0] > act.run.rpartition("-")[0]:
        raise LeverwiseError(
            f"Another plan, {latest}, was made and published after this run began, so this one "
            "was not published. Run again to replace it."
        )


def _require_champion(registry: Registry, judged_against: int | None, new: Version) -> None:
    """A retry may find its own version already crowned."""
    champion = registry.champion()
    if (champion and champion.version) not in (judged_against, new.version):
        raise LeverwiseError(
            "The champion was changed while this run was in progress, so the gate's verdict is "
            "out of date. Nothing was published. Run again."
        )


def _record(registry: Registry, act: Transaction) -> None:
    file = f"{_folder(act.home, registry.name)}/{act.run}.json"
    storage.write_json(file, {"format": records.FORMAT, **asdict(act)})


def _close(registry: Registry, act: Transaction) -> None:
    storage.remove(f"{_folder(act.home, registry.name)}/{act.run}.json")


def _read(file: str) -> Any:
    try:
        return storage.read_json(file)
    except FileNotFoundError:  # its transaction has just ended
        return None
    except DamagedError:
        raise DamagedError(
            file,
            "It recorded a plan that was being published, so the output folder may mix two. "
            "Delete it, then publish afresh with `leverwise run`.",
        ) from None


def _folder(home: str, name: str) -> str:
    return f"{home}/publishing/{name}"


def _alone(home: str, name: str) -> AbstractContextManager[object]:
    """The system frees the lock of a process that dies."""
    return nullcontext() if storage.is_remote(home) else FileLock(f"{_folder(home, name)}.lock")
