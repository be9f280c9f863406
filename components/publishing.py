"""The last step: choose the plan to act on, then change the files and the alias together."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from leverwise import records
from leverwise.components import approval, copies
from leverwise.components.champion import registered
from leverwise.components.comparison import compared
from leverwise.components.events import step
from leverwise.components.job import Job
from leverwise.components.store import Event, OvertakenError, Store
from leverwise.config.schema import Gate
from leverwise.errors import LeverwiseError
from leverwise.evaluation.backtest import Backtest
from leverwise.evaluation.review import Standing, review_plan
from leverwise.model_registry import tracking
from leverwise.model_registry.gate import disqualified, judge_plan
from leverwise.model_registry.registry import Registry
from leverwise.model_registry.version import Version
from leverwise.planning.planner import Choice, Planner
from leverwise.planning.result import Origin, Plan, Publication, Summary
from leverwise.planning.retrospect import Retrospect
from leverwise.planning.valuation import Valuation
from leverwise.report import outputs, pages, painter
from leverwise.runtime import storage

FROM_THE_REJECTED = (
    "The returns and forecasts beside this plan are from the model that did not pass."
)
HEADLINES = ("total", "moved", "outcome", "gain", "gain_low", "gain_high")


@step
def publish(
    job: Job,
    trained: Path,
    student: Path,
    solution: Path,
    backtest: Path,
    drift: Path,
    page: Path,
    version: int,
) -> Summary:
    """Returns the summary of the plan, which is `pending` if it waits for approval."""
    painter.prepare()
    registry = Registry(job.config.name, job.project.home)
    new = registry.get(str(version))
    trial = records.load(Backtest, backtest).summary
    planner = job.model(trained, student).planner()
    plan = Valuation(planner, records.load(Choice, solution)).plan()
    plan = replace(plan, past=records.load(Retrospect, trained / "retrospect"))
    rejected = None
    if new.passed:
        plan = replace(plan, origin=Origin("promoted", new.version))
    else:
        rejected = plan
        plan = _in_place_of(rejected, planner, registry, trial["champion"])
    plan = replace(plan, warnings=(*plan.warnings, *_store_warnings(job, registry, new)))
    particulars = {"backtest": trial, "monitor": storage.read_json(drift / "monitor.json")}
    draft = Draft.of(job, plan, rejected, new.checks, candidate_version=new.version, **particulars)
    files = {"drift.html": (drift / "drift.html").read_bytes(), **draft.files}
    metrics = {f"plan.{name}": plan.summary[name] for name in HEADLINES}
    tracking.attach(registry.connection, new.run_id, files, metrics)
    summary = replace(draft, files=files).put_out(
        version=new.version,
        alias="champion" if new.passed else "challenger",
        judged_against=trial["champion_version"],
    )
    storage.write(str(page), draft.pending_report or files["report.html"])
    with suppress(LeverwiseError):  # the plan is out, so the run has not failed
        registry.versions()  # which leaves them at hand for the next command
    return summary


@dataclass(frozen=True)
class Draft:
    """A plan's files, ready to go out."""

    job: Job
    summary: Summary
    files: dict[str, bytes]  # in the order in which they are put in place
    pending_report: bytes | None  # where it must wait for approval: the report, saying so

    @classmethod
    def of(
        cls,
        job: Job,
        plan: Plan,
        rejected: Plan | None,
        checks: list[dict[str, Any]],
        may_wait: bool = True,
        **particulars: Any,
    ) -> Self:
        """A plan beside the one in force.

        Args:
            job: The run that made it.
            plan: With its origin and its past.
            rejected: The plan of a new model that did not pass.
            checks: The gate's verdicts.
            may_wait: Whether `publishing.approval` applies.
            particulars: Further fields of its `Publication`.
        """
        in_force = Store(job.project.home, job.config.name).state().in_force
        share_moved, changes = compared(job, plan, in_force)
        publication = Publication(
            name=job.config.name,
            run=job.run,
            fingerprint=job.fingerprint,
            pending=False,
            checks=checks,
            budget=job.config.budget.model_dump(exclude={"limits", "reference"}),
            changes=changes,
            share_moved=share_moved,
            decision=job.decision,
            **particulars,
        )
        plan = replace(plan, publication=publication)
        readouts = job.inputs.evidence.readouts
        files = outputs.side_files(plan, readouts, rejected) | outputs.plan_files(
            plan, readouts, rejected
        )
        report = None
        is_large = approval.must_wait(share_moved, job.config.publishing.approval)
        if job.is_proposed or (may_wait and is_large):
            marked = replace(plan, publication=replace(publication, pending=True))
            report = pages.plan_page(marked, readouts, rejected)
        return cls(job, plan.summary, files, report)

    def put_out(self, **terms: Any) -> Summary:
        """Publish it, or have it wait. `terms` are further fields of its `Event`."""
        job = self.job
        config = job.with_secrets()
        store = Store(job.project.home, config.name)
        state = store.state()
        for event in (each for each in state.events[::-1] if each.run == job.run):
            job.project.align(config)  # a step that is tried again has decided already
            return store.summary(event)
        if (state.in_force and state.in_force.run) != job.in_force:
            raise OvertakenError(
                "Another plan was published after this run began, so this one is out of date and "
                "was not published. Run again: what it has learned is reused."
            )
        if (state.proposal and state.proposal.run) != job.proposal:
            raise OvertakenError(
                "A scenario was put forward or rejected after this run began, so its plan is out "
                "of date and was not published. Run again: what it has learned is reused."
            )
        if job.is_proposed and state.proposal:
            terms["decision"] = state.proposal.decision
        summary = self.summary
        event = Event(
            kind="waiting" if self.pending_report else "published",
            run=job.run,
            week=summary["week"],
            period=summary["period"],
            status=summary["status"],
            total=summary["total"] + summary["spent"],
            fingerprint=job.fingerprint,
            files=[*self.files],
            out=job.project.portable(job.project.out),
            **terms,
        )
        marked = {copies.PENDING_REPORT: self.pending_report} if self.pending_report else {}
        store.put(job.run, self.files | marked)
        return approval.commit(job.project, config, state, event)


def _in_place_of(
    rejected: Plan, planner: Planner, registry: Registry, standing: Standing | None
) -> Plan:
    """The champion's plan, or else one that is held. The `planner` made the `rejected` one."""
    champion = registry.champion()
    warnings = [FROM_THE_REJECTED]
    if champion:
        unfit = why_unfit(champion, standing, planner.config.gate)
        if not unfit:
            model = registered(registry, champion, planner.inputs, planner.config)
            kept = model.planner()
            choice = kept.best()
            failed = [each for each in judge_plan(review_plan(kept, choice)) if not each.passed]
            if not failed:
                origin = Origin("kept_champion", champion.version)
                return replace(Valuation(kept, choice).plan(), past=model.retrospect, origin=origin)
            unfit = f"its plan failed a check. {failed[0].advice}"
        warnings.append(f"Version {champion.version} cannot plan: {unfit.rstrip('.')}.")
    plan = Valuation(planner, replace(planner.held(), warnings=warnings)).plan()
    facts = replace(plan.facts, solver=rejected.facts.solver)
    return replace(plan, facts=facts, past=rejected.past, origin=Origin("held", None))


def why_unfit(champion: Version, standing: Standing | None, gate: Gate) -> str | None:
    """Why the champion may not plan, if it may not. It has no `standing` on other columns."""
    if standing is None:
        return "it was trained on other columns"
    if champion.observational and not gate.allow_observational:
        return disqualified(standing) or (
            "it rests on correlations, and `gate.allow_observational` is now off"
        )
    return disqualified(standing)


def _store_warnings(job: Job, registry: Registry, new: Version) -> list[str]:
    warnings = tracking.privacy_warnings(registry.connection, new.source)
    name = job.config.name
    last = Store(job.project.home, name).present()
    if last and last["model_version"] and registry.champion() is None:
        warnings.append(
            f"Version {last['model_version']} made the last plan, but the registry now has no "
            "champion, so this model was judged against none."
        )
    with suppress(OSError, ValueError):
        other = storage.read_json(f"{job.project.out}/summary.json").get("name", name)
        if other != name:
            warnings.append(
                f"This plan replaces that of {other!r} in the same folder. Give each configuration "
                "its own with --out."
            )
    return warnings
