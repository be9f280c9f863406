"""A plan that a person puts out with no training: after a rollback, or from a scenario."""

import tempfile
from dataclasses import asdict, replace
from pathlib import Path

from leverwise.components import approval, publishing
from leverwise.components.approval import Decision
from leverwise.components.champion import ModelInUse
from leverwise.components.job import Job, Project, Snapshot
from leverwise.components.proposal import Proposal
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError
from leverwise.evaluation.review import review_data, review_plan
from leverwise.inputs.features import feature_frame
from leverwise.model_registry.gate import judge_plan
from leverwise.model_registry.registry import Registry
from leverwise.model_registry.version import CHAMPION
from leverwise.planning.result import Origin, Plan, Summary
from leverwise.planning.valuation import Valuation


def republish(project: Project, decision: Decision, rolling_back: bool = False) -> Summary:
    """Publish the champion's plan for the present tables, if it passes the checks of any plan.

    If it is `rolling_back`, the champion's predecessor takes its place, in the same transaction.
    """
    snapshot = Snapshot.take(project)
    registry = Registry(snapshot.config.name, project.home)
    present = registry.get(CHAMPION)
    maker = ModelInUse(registry, registry.predecessor() if rolling_back else present, snapshot)
    with tempfile.TemporaryDirectory() as scratch:
        _, _, proposal = _proposal(project, maker, Scenario(), None, decision, Path(scratch))
    tags = {"republication": str(decision)}
    if rolling_back:
        proposal = replace(proposal, move="restore", judged_against=present.version)
        tags |= registry.restoration(decision.reason)
    approval.publish(project, snapshot.config, proposal, tags)
    return proposal.summary


def put_forward(
    project: Project, maker: ModelInUse, scenario: Scenario, name: str, decision: Decision
) -> Summary:
    """Make a scenario the plan. It is checked, and waits for approval, as a run's plan does."""
    with tempfile.TemporaryDirectory() as scratch:
        job, plan, proposal = _proposal(project, maker, scenario, name, decision, Path(scratch))
        tags = {"republication": str(decision)}
        return publishing.publish_or_hold(job, plan, None, proposal, tags)[0]


def _proposal(
    project: Project,
    maker: ModelInUse,
    scenario: Scenario,
    name: str | None,
    decision: Decision,
    scratch: Path,
) -> tuple[Job, Plan, Proposal]:
    """A scenario's checked plan, ready to go out. `name` is the scenario's, if it has one."""
    _require_fit(maker)
    planner = maker.model.planner(scenario)
    choice = planner.best()
    verdicts = judge_plan(review_plan(planner, choice))
    failed = [verdict.advice for verdict in verdicts if not verdict.passed]
    if failed:
        raise InputError(*(f"The plan fails a check. {advice}" for advice in failed))
    version = maker.version.version
    plan = Valuation(planner, choice).plan()
    plan = replace(plan, past=maker.model.retrospect, origin=Origin("kept_champion", version))
    Job.write(scratch, project, replace(maker.snapshot, config=planner.config))
    job = Job(scratch)
    plan = publishing.for_publication(
        plan,
        job,
        maker.registry,
        checks=[asdict(verdict) for verdict in verdicts],
        candidate_version=None,
        by_hand=vars(decision) | {"scenario": name, "asked": scenario.given()},
    )
    files = {"drift.html": None, **publishing.files_of(job, plan, None)}
    return job, plan, Proposal(files, project.portable(project.out), version, "none", version)


def _require_fit(maker: ModelInUse) -> None:
    from leverwise.estimator.model import Estimator

    version = maker.version
    inputs = maker.snapshot.inputs
    gate = maker.snapshot.config.gate
    standing = None
    if version.fits(inputs.panel.schema):
        estimator = maker.registry.load(Estimator, version)
        rows = feature_frame(inputs.panel, inputs.plans)
        standing = review_data(rows, inputs, gate.trusted_levers, estimator).champion
    unfit = publishing.why_unfit(version, standing, gate)
    if unfit:
        raise InputError(
            f"Version {version.version} cannot plan: {unfit.rstrip('.')}. Nothing was changed. "
            "`leverwise run` trains a new model."
        )
