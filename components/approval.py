"""What becomes of a proposal: it is published, or it waits until a person decides."""

import getpass
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from leverwise.components import archive, journal, proposal
from leverwise.components.job import Project
from leverwise.components.proposal import Proposal
from leverwise.config import Config
from leverwise.errors import DamagedError, InputError
from leverwise.model_registry import tracking
from leverwise.model_registry.registry import Registry
from leverwise.planning.result import Summary
from leverwise.runtime import storage

EDITABLE = ("plan.csv", "plan.xlsx")


@dataclass(frozen=True)
class Decision:
    """Who decided, why and when."""

    by: str
    reason: str
    at: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))

    @classmethod
    def of(cls, by: str | None, reason: str | None) -> "Decision":
        """By default it is the system's user who decides."""
        return cls((by or "").strip() or getpass.getuser(), (reason or "").strip())

    def __str__(self) -> str:
        return f"{self.at} by {self.by}" + f": {self.reason}" * bool(self.reason)


def share_moved(summary: Summary) -> float:
    """The larger of a plan's rises and its cuts, over its total.

    They are from the reference. Within a fixed period they are from its last plan, since the
    reference there stays what it was before the period.
    """
    moved = summary["moved"] + abs(summary["total"] - summary["reference_total"])
    if (changes := summary["changes"]) and (summary["pacing"] or {}).get("weeks_done"):
        moved = max(changes["rises"], changes["cuts"]) * len(summary["calendar"])
    return float(moved / (abs(summary["total"]) or 1.0))


def must_wait(summary: Summary, approval: bool | float) -> bool:
    """By the setting `publishing.approval`."""
    return approval if isinstance(approval, bool) else share_moved(summary) > approval


def publish(
    project: Project,
    config: Config,
    plan: Proposal,
    tags: Mapping[str, str] = {},
    require: Callable[[], None] = lambda: None,
) -> None:
    """Put a `plan` out, with `tags` for its version. Any other that waits is dropped."""
    whole = {name: content or b"" for name, content in plan.files.items()}
    files = {
        **storage.under(project.beside(plan.out), plan.files),
        **archive.files_to_keep(project.home, plan.run, whole),
        **_without_pending(project, config.name),
    }
    terms = journal.Terms(plan.move, plan.run, dict(tags), config.publishing, require)
    _commit(project, config, plan, files, terms)


def hold(project: Project, config: Config, plan: Proposal, report: bytes) -> None:
    """Have a `plan` wait, in place of any other. Its `report` says that it does."""
    summary = storage.json_bytes(plan.summary | {"pending": True})
    shown = plan.files | {"report.html": report, "summary.json": summary}
    folder = f"{project.beside(plan.out)}/pending"
    files = {
        **{k: v for k, v in _without_pending(project, config.name).items() if k != folder},
        **storage.under(folder, shown),
        proposal.location(project.home, config.name): plan.packed(),
    }
    _commit(project, config, plan, files, journal.Terms("none", plan.run, {}, config.publishing))


def waiting(project: Project, config: Config, run: str | None = None) -> Proposal:
    """The plan that waits. If a `run` is named, it must be that one's."""
    found = Proposal.stored(project.home, config.name)
    if found is None or found.is_rejected:
        raise InputError("No plan is waiting: it has been approved, rejected or replaced.")
    if run not in (None, found.run):
        raise InputError(
            f"The plan that waits is now that of the run {found.run}, and not {run}. Read "
            f"{project.beside(found.out)}/pending/report.html before you decide on it."
        )
    return found


def approve(
    project: Project, decision: Decision, run: str | None = None, despite_changes: bool = False
) -> Summary:
    """Publish the plan that waits, unless it is stale. Returns its summary."""
    config = project.open()
    plan = waiting(project, config, run)
    registry = Registry(config.name, project.home)
    champion = registry.champion()
    present = champion and champion.version
    if present not in (plan.judged_against, plan.summary["model_version"] or plan.judged_against):
        raise InputError(
            "The champion has changed since this plan was made, so it is out of date. Make a new "
            "one with `leverwise run`."
        )
    if not despite_changes and project.fingerprint(config).run != plan.summary["fingerprint"]:
        raise InputError(
            "The tables or the settings have changed since this plan was made. Make a new one with "
            "`leverwise run`, or approve this one with --despite-changes."
        )
    _require_unedited(project, plan)
    summary = plan.summary | {"approval": vars(decision)}
    signed = {"summary.json": storage.json_bytes(summary)}

    def is_still_waiting() -> None:
        waiting(project, config, plan.run)

    approved = replace(plan, files=plan.files | signed)
    publish(project, config, approved, {"approval": str(decision)}, is_still_waiting)
    if version := registry.made_by(plan.run):
        tracking.attach(registry.connection, version.run_id, signed, {})
    return summary


def reject(project: Project, decision: Decision, run: str | None = None) -> Summary:
    """Drop the plan that waits. Returns its summary."""
    if not decision.reason:
        raise InputError("Say why the plan is rejected, with --reason.")
    config = project.open()
    plan = waiting(project, config, run)
    rejected = replace(plan, files={"summary.json": plan.files["summary.json"]}, is_rejected=True)
    files = _without_pending(project, config.name)
    files[proposal.location(project.home, config.name)] = rejected.packed()

    def is_still_waiting() -> None:
        waiting(project, config, plan.run)

    tags = {"rejection": str(decision)}
    terms = journal.Terms("none", plan.run, tags, config.publishing, is_still_waiting)
    _commit(project, config, plan, files, terms)
    return plan.summary


def _require_unedited(project: Project, plan: Proposal) -> None:
    for name in EDITABLE:
        file = f"{project.beside(plan.out)}/pending/{name}"
        if storage.exists(file) and storage.read(file) != plan.files[name]:
            raise InputError(
                f"{file} has been edited, and only the plan as it was made can be approved. To "
                "change a budget, put it in the limits table and run again. To approve the plan "
                "as it was, delete that file."
            )


def _without_pending(project: Project, name: str) -> dict[str, bytes | None]:
    """The deletions that drop a stored proposal, and what was shown of it."""
    stored = proposal.location(project.home, name)
    if not storage.exists(stored):
        return {}
    out = project.out
    with suppress(DamagedError):
        out = project.beside(found.out) if (found := Proposal.stored(project.home, name)) else out
    return {f"{out}/pending": None, stored: None}


def _commit(
    project: Project,
    config: Config,
    plan: Proposal,
    files: Mapping[str, bytes | None],
    terms: journal.Terms,
) -> None:
    registry = Registry(config.name, project.home)
    version = registry.get(str(plan.version))
    journal.commit(registry, version, plan.summary["status"], files, plan.judged_against, terms)
