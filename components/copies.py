"""What follows the store's pointer: the output folder, the registry's aliases and the table.

Each is brought into line from the pointer alone. So it is harmless to do that again, and whatever a
kill, an outage or a restored backup has left behind is mended by the next command.
"""

from collections.abc import Callable
from contextlib import suppress

from leverwise.components.store import Event, State, Store
from leverwise.config.platform import Publishing
from leverwise.errors import LeverwiseError, explain
from leverwise.model_registry import tracking
from leverwise.model_registry.registry import Registry
from leverwise.model_registry.version import CHALLENGER, CHAMPION
from leverwise.runtime import storage

# Files that only some plans have. One that the plan in force lacks is an earlier plan's.
OPTIONAL = ["drift.html", "contributions.csv", "drivers.csv", "candidate_plan.csv"]
OPTIONAL += ["experiment_returns.csv", "campaigns.csv"]
PENDING_REPORT = "pending.html"  # in a run's folder: its report, saying that it waits
_tables_in_line: dict[object, object] = {}  # so that a loop of `watch` does not wake a warehouse


def align(
    store: Store, settings: Publishing, folder_of: Callable[[Event], str | None]
) -> list[str]:
    """Bring every copy into line. Returns a sentence for each that is still behind.

    Args:
        store: The configuration's.
        settings: They name the table, if there is one.
        folder_of: Gives an event's output folder, or None if that is to be left alone.
    """
    state = store.state()
    copies: dict[str, Callable[[], None]] = {
        "the registry": lambda: _registry(store, state),
        "the output folder": lambda: _folders(store, folder_of),
        "the table": lambda: _table(store, state, settings),
    }
    behind = []
    for name, mend in copies.items() if state.events else ():
        try:
            mend()
        except (LeverwiseError, OSError) as error:
            reason = explain(error).replace(" The last plan is unchanged.", "")
            behind.append(
                f"What was decided stands, but {name} is behind. Do not repeat it: the next "
                f"command tries again. {reason}"
            )
    if len(store.state().events) != len(state.events):  # what was copied is out of date already
        return align(store, settings, folder_of)
    return behind


def _registry(store: Store, state: State) -> None:
    """Each event reaches it once, so an alias that a person has moved since stays where it is."""
    if state.registered == len(state.events):
        return
    registry = Registry(store.name, store.home)
    for event in state.events[state.registered :]:
        version = {each.version: each for each in registry.versions()}.get(event.version or 0)
        if version is None or event.kind == "waiting":
            continue
        if event.kind == "published" and event.alias == "champion":
            registry.promote(version)
        elif event.kind == "published" and event.alias:
            registry.set_alias(CHAMPION if event.alias == "restored" else CHALLENGER, version)
        registry.tag(version, event.tags)
        with suppress(LeverwiseError):  # these only label its run
            tracking.tag(registry.connection, version.run_id, event.tags)
            if event.kind == "published" and version.tags.get("run") == event.run:
                tracking.tag(registry.connection, version.run_id, {"published": event.status})
                signed = {"summary.json": storage.json_bytes(store.summary(event))}
                tracking.attach(registry.connection, version.run_id, signed, {})
    store.mark_registered(state)


def _folders(store: Store, folder_of: Callable[[Event], str | None]) -> None:
    with store.copying():
        state = store.state()  # it may have moved during the wait
        _output_folder(store, state, folder_of)
        _pending_folder(store, state, folder_of)


def _output_folder(store: Store, state: State, folder_of: Callable[[Event], str | None]) -> None:
    in_force = state.in_force
    folder = folder_of(in_force or state.events[-1])
    if folder and in_force and store.has(in_force):
        if in_force.out or _held(folder).get("run"):  # formats 1 to 3 did not say where it went
            _copy(store, in_force, folder)
    elif folder and not in_force:  # a backup from before the first approval has been restored
        for event in (each for each in state.events if each.run == _held(folder).get("run")):
            storage.write_together(storage.under(folder, dict.fromkeys(event.files)))


def _pending_folder(store: Store, state: State, folder_of: Callable[[Event], str | None]) -> None:
    newest = state.events[-1]
    for event in state.events[-2:]:
        folder = folder_of(event)
        if folder and event is newest and state.waiting:
            _copy(store, event, f"{folder}/pending")
        elif folder and not (state.waiting and folder == folder_of(newest)):
            is_own = _held(f"{folder}/pending").get("name", store.name) == store.name
            if is_own:
                storage.remove(f"{folder}/pending")


def _copy(store: Store, event: Event, folder: str) -> None:
    """`summary.json` goes last, and says whose the files before it are."""
    held = _held(folder)
    if held.get("name", store.name) != store.name and held.get("run", "") > event.run:
        return  # another configuration shares the folder, and has published since
    present = storage.children(folder)
    # A copy that was cut short has left its drafts, and may have mixed two plans.
    starts = tuple(f".{name}." for name in (*event.files, *OPTIONAL))
    drafts = [name for name in present if name.startswith(starts) and name.endswith(".draft")]
    is_whole = held.get("run") == event.run and not drafts
    present = present if is_whole else []
    files: dict[str, bytes | None] = {}
    if not is_whole and len(event.files) > 3:  # a plan of format 3 kept only three
        files = dict.fromkeys(name for name in OPTIONAL if name not in event.files)
    for name in event.files:
        if name not in present and name != "summary.json":
            is_marked = name == "report.html" and event.kind == "waiting"
            is_marked = is_marked and storage.exists(store.place(event.run, PENDING_REPORT))
            files[name] = store.read(event.run, PENDING_REPORT if is_marked else name, _whole)
    if event.kind == "published" and "plan.csv" in present:
        found = storage.read(f"{folder}/plan.csv")
        store.cells(event)  # which mends the run's own
        own = store.read(event.run, "plan.csv", _whole)
        if found != own:  # people act on this file. What they wrote in it is not lost.
            files |= {"plan.edited.csv": found, "plan.csv": own}
    if not is_whole:
        files["summary.json"] = storage.json_bytes(store.summary(event))
    _put_in_place(storage.under(folder, files | dict.fromkeys(drafts)))


def _put_in_place(files: dict[str, bytes | None]) -> None:
    """Object storage needs no drafts, and has no lock to keep one command from another's."""
    if not any(map(storage.is_remote, files)):
        storage.write_together(files)
        return
    for location, content in files.items():
        if content is None:
            storage.remove(location)
        else:
            storage.write(location, content)


def _whole(content: bytes) -> bytes:
    if not content:
        raise ValueError("it is empty")
    return content


def _held(folder: str) -> dict[str, str]:
    """The summary in an output folder; empty if it has none that can be read."""
    with suppress(FileNotFoundError, ValueError):
        return dict(storage.read_json(f"{folder}/summary.json"))
    return {}


def _table(store: Store, state: State, settings: Publishing) -> None:
    key = store, settings.table, settings.url and settings.url.get_secret_value()
    if not settings.table or _tables_in_line.get(key) == state.events:
        return
    from leverwise.components import plan_table  # SQLAlchemy is slow to import

    held = plan_table.held_runs(settings, store.name)
    plans = [event for event in state.weekly_plans() if store.has(event)]
    if plans and (plans[-1].run not in held or held - {event.run for event in state.published}):
        first = max((place for place, plan in enumerate(plans) if plan.run in held), default=0)
        files = [
            {
                "summary.json": storage.json_bytes(store.summary(plan) | {"name": store.name}),
                "plan.csv": store.read(plan.run, "plan.csv", _whole),
            }
            for plan in plans[first:]
            if plan.period == plans[-1].period
        ]
        plan_table.write(settings, store.name, files)
    elif not plans and held & state.unpublished:
        plan_table.clear(settings, store.name)
    _tables_in_line[key] = state.events
