"""Understand: the reasons for a plan, each city and lever, the past and the model."""

from dataclasses import replace

import pandas as pd
from fastapi import APIRouter, Response

from leverwise.cli.workbench.pages import Asked, InSession, page, problems
from leverwise.cli.workbench.session import Session
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError, suggest
from leverwise.planning.curves import lever_curves
from leverwise.planning.result import Plan
from leverwise.report import pages
from leverwise.report.units import Units
from leverwise.tables.panel import EVERYWHERE

router = APIRouter()


@router.get("/why")
def why(session: InSession, scenario: Asked) -> Response:
    """A scenario's whole report."""
    readouts = session.champion(scenario).snapshot.inputs.evidence.readouts
    return page(
        session, "why.html", scenario, **pages.plan_context(session.plan(scenario), readouts)
    )


@router.get("/city")
def city(session: InSession, scenario: Asked, name: str) -> Response:
    """One city's budgets, curves and past returns."""
    return _part(session, scenario, "city", name)


@router.get("/lever")
def lever(session: InSession, scenario: Asked, name: str) -> Response:
    """One lever's budgets, curves, tests, beliefs and past returns."""
    return _part(session, scenario, "lever", name)


@router.get("/past")
def past(session: InSession, before: str = "", after: str = "", city: str = "") -> Response:
    """What past spend brought, the bridge between two periods, and the ledger."""
    champion = session.champion(Scenario())
    panel = champion.snapshot.inputs.panel
    account = champion.retrospect.account
    plan = replace(session.plan(Scenario(), brief=True), past=champion.retrospect)
    weeks = plan.summary["history"]["weeks"]
    if not (before or after):
        before, after = _last_two_quarters(weeks, plan.summary["period"])
    bridge = None
    lengths = []
    refusal = []
    try:
        if city or panel.days is not None:  # only these need the estimator, which is slow to load
            account = champion.model.history.of_cities([city] if city else None).finest_account
        bridge = account.bridge(before.strip(), after.strip())
        lengths = [account.within(period.strip()).sum() for period in (before, after)]
    except InputError as error:
        refusal = problems(session, error)
    asked = {"before": before, "after": after, "city": city}
    context = pages.headline_context(plan.summary, plan.cells, None)
    context |= {"bridge": bridge, "lengths": lengths, "length_noun": account.calendar.noun}
    context |= {"refusal": refusal, "asked": asked}
    return page(session, "past.html", choices=_periods(weeks, plan.summary["period"]), **context)


@router.get("/model")
def model(session: InSession) -> Response:
    """For an analyst: the model's checks of health, its fit, its returns and its curves."""
    from leverwise.evaluation.health import health
    from leverwise.report.model_charts import ModelCharts

    champion = session.champion(Scenario())
    fitted = champion.model
    return page(
        session,
        "model.html",
        version=champion.version.version,
        panel=fitted.inputs.panel,
        tests=len(fitted.inputs.evidence),
        checks=health(fitted),
        versions=champion.registry.versions(),
        charts=ModelCharts(fitted),
    )


@router.get("/versions")
def versions(session: InSession, first: int, second: int) -> Response:
    """Two versions side by side, and why each return moved. It fits up to five models."""
    from leverwise.report.model_charts import compared_returns

    if first == second:
        raise InputError("Those are the same version. Choose two that differ.")
    earlier, later = sorted([first, second])
    comparison, moves = session.compared(earlier, later)
    names = {"first": f"version {earlier}", "second": f"version {later}"}
    units = Units.of({"display": session.config.displayed()})
    chart = compared_returns(comparison.returns, names, units)
    return page(
        session,
        "versions.html",
        names=names,
        comparison=comparison,
        moves=moves,
        chart=chart,
        noun=session.today().inputs.panel.schema.calendar.noun,
    )


def _part(session: Session, scenario: Scenario, kind: str, name: str) -> Response:
    champion = session.champion(scenario)
    plan = session.plan(scenario)
    if name not in (known := plan.cells[kind].unique()):
        raise InputError(f"This plan has no {kind} {name!r}. {suggest(name, known)}")
    panel = champion.snapshot.inputs.panel
    past = session.champion(Scenario()).retrospect.contributions
    past = past[past[kind] == name]
    by = past["lever"] if kind == "city" else past["week"].dt.year
    if kind == "lever" and panel.schema.period == "numbered":
        by = past["lever"]
    readouts = champion.snapshot.inputs.evidence.readouts
    if kind == "lever":
        readouts = readouts[readouts["lever"] == name]
    elif name != EVERYWHERE:
        curves = lever_curves(champion.model.student.teacher, plan.spend, plan.yields, name)
        plan = replace(plan, curves=curves)
    return page(
        session,
        "part.html",
        scenario,
        kind=kind,
        name=name,
        within={kind: name},
        past=past.groupby(by)[["spend", "contribution"]].sum(),
        **pages.plan_context(_only(plan, kind, name), readouts),
    )


def _only(plan: Plan, kind: str, name: str) -> Plan:
    """The part of a plan that is of one city or one lever."""

    def own(table: pd.DataFrame) -> pd.DataFrame:
        return table[table[kind] == name].reset_index(drop=True) if len(table) else table

    plan = replace(
        plan,
        cells=own(plan.cells),
        reasons=plan.reasons[plan.cells[kind] == name].reset_index(drop=True),
        spent=own(plan.spent),
        campaigns=None if plan.campaigns is None else own(plan.campaigns),
    )
    if kind == "city":
        return plan
    tables = replace(plan.tables, levers=own(plan.tables.levers), beliefs=own(plan.tables.beliefs))
    pinned = {lever: why for lever, why in plan.facts.pinned_levers.items() if lever == name}
    return replace(plan, tables=tables, facts=replace(plan.facts, pinned_levers=pinned))


def _periods(weeks: list[str], period: str) -> list[str]:
    """The history's quarters, years and months, each from the newest, as a bridge takes them."""
    if period == "numbered":
        return []
    days = pd.to_datetime(weeks[::-1])
    return [str(each) for unit in "QYM" for each in days.to_period(unit).unique()]


def _last_two_quarters(weeks: list[str], period: str) -> tuple[str, str]:
    """The last quarter and this one. Without two such, the history's last two equal stretches."""
    quarters = [name for name in _periods(weeks, period) if "Q" in name]
    if len(quarters) > 1:
        return quarters[1], quarters[0]
    length = min(13, len(weeks) // 2)
    return f"{weeks[-2 * length]}..{weeks[-length - 1]}", f"{weeks[-length]}..{weeks[-1]}"
