"""What becomes of a plan: it is published, or it waits until a person decides."""

from dataclasses import replace

from leverwise.components.job import Project
from leverwise.components.store import Event, OvertakenError, State, Store
from leverwise.config import Config
from leverwise.errors import InputError, LeverwiseError, listing
from leverwise.model_registry.registry import Registry
from leverwise.planning.decision import Signature
from leverwise.planning.result import Summary
from leverwise.runtime import storage

EDITABLE = ("plan.csv", "plan.xlsx")


def must_wait(share_moved: float, approval: bool | float) -> bool:
    """By the setting `publishing.approval`."""
    return approval if isinstance(approval, bool) else share_moved > approval


def commit(project: Project, config: Config, seen: State, event: Event) -> Summary:
    """Add an `event` to the state that was `seen`, and have the copies follow.

    Returns the summary of its plan.
    """
    store = Store(project.home, config.name)
    if event.kind == "published":
        _require_same_champion(project, config, event)
        if config.publishing.table:
            from leverwise.components import plan_table  # SQLAlchemy is slow to import

            plan_table.try_writing(config.publishing)
    store.append(seen, event)
    behind = replace(project, out=project.beside(event.out or project.out)).align(config)
    if behind:
        raise LeverwiseError(" ".join(behind))
    return store.summary(event)


def approve(
    project: Project, signature: Signature, run: str | None = None, despite_changes: bool = False
) -> Summary:
    """Publish the plan that waits, unless it is stale. Approving it twice is approving it once.

    Args:
        project: Whose plan it is.
        signature: The approver's.
        run: If one is named, the plan must be that one's.
        despite_changes: Even if a table or a setting has changed since the plan was made.
    """
    config = project.open()
    store = Store(project.home, config.name)
    state = store.state()
    _require_approver(config, signature)
    if done := _already("published", state, run):
        return store.summary(done)
    event = _waiting(project, state, run)
    if config.publishing.approvers and _is_own(event, signature):
        raise InputError(
            f"{signature.by} put this plan forward, so another of `publishing.approvers` must "
            "approve it."
        )
    if not despite_changes and project.fingerprint(config).run != event.fingerprint:
        raise InputError(
            "The tables or the settings have changed since this plan was made. Make a new one with "
            "`leverwise run`, or approve this one with --despite-changes."
        )
    _require_unedited(project, store, event)
    tags = event.tags | {"approval": str(signature)}
    try:
        return commit(
            project, config, state, replace(event, kind="published", verdict=signature, tags=tags)
        )
    except OvertakenError:
        done = _already("published", store.state(), event.run)
        if done is None:
            raise
        return store.summary(done)


def reject(project: Project, signature: Signature, run: str | None = None) -> str:
    """Drop the plan that waits. Whoever put it forward may do that too. Returns its run."""
    if not signature.reason:
        raise InputError("Say why the plan is rejected, with --reason.")
    config = project.open()
    state = Store(project.home, config.name).state()
    if done := _already("rejected", state, run):
        return done.run
    event = _waiting(project, state, run)
    if not _is_own(event, signature):
        _require_approver(config, signature)
    tags = {"rejection": str(signature)}
    commit(project, config, state, replace(event, kind="rejected", verdict=signature, tags=tags))
    return event.run


def _already(kind: str, state: State, run: str | None) -> Event | None:
    """The newest event, if it is a person's verdict of this `kind` on that `run`."""
    for event in state.events[-1:]:
        if event.kind == kind and event.verdict and run in (None, event.run):
            return event
    return None


def _waiting(project: Project, state: State, run: str | None) -> Event:
    event = state.waiting
    if event is None:
        raise InputError("No plan is waiting: it has been approved, rejected or replaced.")
    if run not in (None, event.run):
        raise InputError(
            f"The plan that waits is now that of the run {event.run}, and not {run}. Read "
            f"{project.beside(event.out or project.out)}/pending/report.html before you decide."
        )
    return event


def _require_same_champion(project: Project, config: Config, event: Event) -> None:
    champion = Registry(config.name, project.home).champion()
    if (champion and champion.version) not in (event.judged_against, event.version):
        kind = InputError if event.verdict else LeverwiseError  # a run's input is not at fault
        raise kind(
            "The champion has changed since this plan was made, so it is out of date. Nothing was "
            "published. Make a new one with `leverwise run`."
        )


def _is_own(event: Event, signature: Signature) -> bool:
    return event.proposer is not None and _is_same(event.proposer.by, signature.by)


def _is_same(name: str, other: str) -> bool:
    return name.casefold().split() == other.casefold().split()


def _require_approver(config: Config, signature: Signature) -> None:
    approvers = config.publishing.approvers
    if approvers and not any(_is_same(name, signature.by) for name in approvers):
        raise InputError(
            f"{signature.by!r} is not among those who may decide on plans: {listing(approvers, 8)}."
        )


def _require_unedited(project: Project, store: Store, event: Event) -> None:
    for name in EDITABLE:
        file = f"{project.beside(event.out or project.out)}/pending/{name}"
        if storage.exists(file) and storage.read(file) != storage.read(
            store.place(event.run, name)
        ):
            raise InputError(
                f"{file} has been edited, and only the plan as it was made can be approved. To "
                "change a budget, put it in the limits table and run again. To approve the plan "
                "as it was, delete that file."
            )
