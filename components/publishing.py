"""The last step: choose the plan to act on, then change the files and the alias together."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from leverwise import records
from leverwise.components import approval, archive
from leverwise.components.champion import registered
from leverwise.components.comparison import since_last_plan
from leverwise.components.events import step
from leverwise.components.job import Job
from leverwise.components.proposal import Proposal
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
from leverwise.report import outputs, pages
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
    plan = for_publication(
        plan,
        job,
        registry,
        checks=new.checks,
        candidate_version=new.version,
        backtest=trial,
        monitor=storage.read_json(drift / "monitor.json"),
    )
    files = {"drift.html": (drift / "drift.html").read_bytes(), **files_of(job, plan, rejected)}
    shown = {name: content for name, content in files.items() if content is not None}
    metrics = {f"plan.{name}": plan.summary[name] for name in HEADLINES}
    tracking.attach(registry.connection, new.run_id, shown, metrics)
    out = job.project.portable(job.project.out)
    proposal = Proposal(files, out, new.version, "gate", trial["champion_version"])
    summary, report = publish_or_hold(job, plan, rejected, proposal)
    storage.write(str(page), report)
    with suppress(LeverwiseError):  # the plan is out, so the run has not failed
        registry.versions()  # which leaves them at hand for the next command
    return summary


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


def for_publication(plan: Plan, job: Job, registry: Registry, **particulars: Any) -> Plan:
    """Beside the plans before it, with its `Publication`, of which these are further fields."""
    publication = Publication(
        name=job.config.name,
        run=job.run,
        fingerprint=job.fingerprint,
        pending=False,
        budget=job.config.budget.model_dump(exclude={"limits", "reference"}),
        changes=since_last_plan(job, registry, plan),
        **particulars,
    )
    pacing = plan.pacing
    if pacing:
        panel = job.inputs.panel
        period = panel.schema.calendar, panel.week, pacing.start
        first = archive.first_of_period(job.project.home, job.config.name, *period)
        pacing = pacing.against_plan(first) if first else pacing
    return replace(plan, publication=publication, pacing=pacing)


def files_of(job: Job, plan: Plan, rejected: Plan | None) -> dict[str, bytes | None]:
    """The output folder's, in the order in which they are put in place."""
    readouts = job.inputs.evidence.readouts
    return outputs.side_files(plan, readouts, rejected) | outputs.plan_files(
        plan, readouts, rejected
    )


def publish_or_hold(
    job: Job, plan: Plan, rejected: Plan | None, proposal: Proposal, tags: Mapping[str, str] = {}
) -> tuple[Summary, bytes]:
    """As `publishing.approval` says. Returns the summary and the report that people now see."""
    config = job.with_secrets()
    if not approval.must_wait(proposal.summary, config.publishing.approval):
        approval.publish(job.project, config, proposal, tags)
        return proposal.summary, proposal.files["report.html"] or b""
    assert plan.publication is not None
    marked = replace(plan, publication=replace(plan.publication, pending=True))
    report = pages.plan_page(marked, job.inputs.evidence.readouts, rejected)
    approval.hold(job.project, config, proposal, report)
    return proposal.summary | {"pending": True}, report


def _store_warnings(job: Job, registry: Registry, new: Version) -> list[str]:
    warnings = tracking.privacy_warnings(registry.connection, new.source)
    name = job.config.name
    last = archive.latest_summary(job.project.home, name)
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
