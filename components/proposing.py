"""A plan that a person puts out with no training: after a rollback, or from a scenario."""

import tempfile
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path

from leverwise.components.champion import ModelInUse
from leverwise.components.job import Job, Project, Snapshot
from leverwise.components.publishing import Draft, why_unfit
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError
from leverwise.evaluation.review import review_data, review_plan
from leverwise.inputs.features import feature_frame
from leverwise.model_registry.gate import judge_plan
from leverwise.model_registry.registry import Registry
from leverwise.model_registry.version import CHAMPION
from leverwise.planning.decision import Decision, Signature, within
from leverwise.planning.result import Origin, Summary
from leverwise.planning.valuation import Valuation
from leverwise.tables.periods import DAY

Models = Callable[[Scenario], ModelInUse]  # gives the model in use over a scenario's period


def republish(project: Project, signature: Signature, rolling_back: bool = False) -> Summary:
    """Publish the champion's plan for the present tables, if it passes the checks of any plan.

    Whoever does so approves it, unless approvers are listed. If it is `rolling_back`, the
    champion's predecessor takes its place by the same act.
    """
    snapshot = Snapshot.take(project)
    registry = Registry(snapshot.config.name, project.home)
    present = registry.get(CHAMPION)
    maker = ModelInUse(registry, registry.predecessor() if rolling_back else present, snapshot)
    tags = {"republication": str(signature)}
    if rolling_back:
        tags |= registry.restoration(signature.reason)
    may_wait = bool(snapshot.config.publishing.approvers)
    with tempfile.TemporaryDirectory() as scratch:
        return _draft(project, maker, Scenario(), None, signature, may_wait, Path(scratch)).put_out(
            version=maker.version.version,
            alias="restored" if rolling_back else None,
            judged_against=present.version,
            tags=tags,
            by_hand=signature,
        )


def propose(
    project: Project, models: Models, scenario: Scenario, name: str, signature: Signature
) -> Summary:
    """Put a scenario forward as a decision. It is checked, and waits, as a run's plan does."""
    scenario = as_decided(models, scenario)
    maker = models(scenario)
    champion = maker.registry.champion()
    with tempfile.TemporaryDirectory() as scratch:
        draft = _draft(project, maker, scenario, name, signature, True, Path(scratch))
        panel = maker.snapshot.inputs.panel
        calendar = panel.schema.calendar
        account = draft.summary["pacing"]
        decision = Decision.of(
            name,
            signature,
            budget=draft.job.config.budget,
            configured=maker.snapshot.reading.config.budget,
            weeks=[week["week"] for week in draft.summary["calendar"]],
            last_day=calendar.label(calendar.shift(panel.future["week"].max(), 1) - DAY),
            total=account["agreed"] if account else draft.summary["total"],
        )
        return draft.put_out(
            version=maker.version.version,
            alias=None if CHAMPION in maker.version.aliases else "champion",
            judged_against=champion and champion.version,
            tags={"republication": str(signature)},
            by_hand=signature,
            decision=decision,
        )


def as_decided(models: Models, scenario: Scenario) -> Scenario:
    """What putting a scenario forward would decide.

    One for some weeks of a fixed period changes those weeks, and the rest of the period stays.
    """
    usual = models(Scenario()).model
    own = models(scenario).model
    weeks = own.inputs.panel.future["week"].drop_duplicates().sort_values()
    left = usual.inputs.panel.future["week"]
    if usual.config.budget.start is None or own.config.budget.period == usual.config.budget.period:
        return scenario
    if usual.limits.spent and weeks.iloc[0] > left.min() and weeks.iloc[-1] > left.max():
        raise InputError(
            f"The present period runs until {usual.config.budget.end}, and this scenario would "
            "leave its last weeks with no plan. Keep it, and put it forward once they are over."
        )
    starts_earlier = own.limits.spent > 0
    if starts_earlier or not weeks.isin(left).all():
        return scenario
    labels = [*weeks.map(own.inputs.panel.schema.calendar.label)]
    total = own.plan(scenario, brief=True).facts.total
    whole = usual.plan(brief=True)
    calendar = whole.tables.calendar
    rest = whole.facts.spent + calendar["total"][~calendar["week"].isin(labels)].sum()
    return within(scenario, labels, total, round(float(total + rest), whole.decimals))


def _draft(
    project: Project,
    maker: ModelInUse,
    scenario: Scenario,
    name: str | None,
    signature: Signature,
    may_wait: bool,
    scratch: Path,
) -> Draft:
    """A scenario's checked plan. `name` is the scenario's, and its job is written to `scratch`."""
    _require_fit(maker)
    planner = maker.model.planner(scenario)
    choice = planner.best()
    missed = planner.limits(choice.total).missed_total
    if missed and scenario.asks:  # a run must make do, but nobody should agree to such a total
        raise InputError(f"{missed} Ask for a total that can be kept, or loosen a limit.")
    verdicts = judge_plan(review_plan(planner, choice))
    failed = [verdict.advice for verdict in verdicts if not verdict.passed]
    if failed:
        raise InputError(*(f"The plan fails a check. {advice}" for advice in failed))
    is_first = name is not None and CHAMPION not in maker.version.aliases
    origin = Origin("promoted" if is_first else "kept_champion", maker.version.version)
    plan = replace(Valuation(planner, choice).plan(), past=maker.model.retrospect, origin=origin)
    Job.write(scratch, project, replace(maker.snapshot, config=planner.config))
    by_hand = vars(signature) | {"scenario": name, "asked": scenario.given()}
    checks = [asdict(verdict) for verdict in verdicts]
    return Draft.of(
        Job(scratch), plan, None, checks, may_wait, candidate_version=None, by_hand=by_hand
    )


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
    unfit = why_unfit(version, standing, gate)
    if unfit:
        raise InputError(
            f"Version {version.version} cannot plan: {unfit.rstrip('.')}. Nothing was changed. "
            "`leverwise run` trains a new model."
        )
