"""Understand: the reasons for a plan, a page for each city and each lever, and the past."""

from dataclasses import replace

import pandas as pd
from fastapi import APIRouter, Response

from leverwise.cli.workbench.pages import Asked, InSession, page, problems
from leverwise.cli.workbench.session import Session
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError, suggest
from leverwise.planning.result import Detail, Plan
from leverwise.report import pages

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
    inputs = champion.snapshot.inputs
    plan = replace(session.plan(Scenario()), past=champion.model.retrospect)
    if not (before or after):
        before, after = _last_two_quarters(plan.summary["history"]["weeks"], plan.summary["period"])
    bridge = None
    refusal = []
    try:
        history = champion.model.history.of_cities([city] if city else None)
        bridge = history.bridge(before.strip(), after.strip())
    except InputError as error:
        refusal = problems(session, error)
    asked = {"before": before, "after": after, "city": city}
    context = pages.plan_context(plan, inputs.evidence.readouts)
    return page(session, "past.html", bridge=bridge, refusal=refusal, asked=asked, **context)


def _part(session: Session, scenario: Scenario, kind: str, name: str) -> Response:
    champion = session.champion(scenario)
    plan = session.plan(scenario)
    if name not in (known := plan.cells[kind].unique()):
        raise InputError(f"This plan has no {kind} {name!r}. {suggest(name, known)}")
    panel = champion.snapshot.inputs.panel
    past = session.champion(Scenario()).model.retrospect.contributions
    past = past[past[kind] == name]
    by = past["lever"] if kind == "city" else past["week"].dt.year
    if kind == "lever" and panel.schema.period == "numbered":
        by = past["lever"]
    readouts = champion.snapshot.inputs.evidence.readouts
    return page(
        session,
        "part.html",
        scenario,
        kind=kind,
        name=name,
        past=past.groupby(by)[["spend", "contribution"]].sum(),
        **pages.plan_context(_only(plan, kind, name), readouts),
    )


def _only(plan: Plan, kind: str, name: str) -> Plan:
    """The part of a plan that is of one city or one lever."""
    detail = plan.detail
    assert detail is not None
    own = (plan.cells[kind] == name).to_numpy()
    bounds = detail.bounds[own].reset_index(drop=True)
    detail = Detail(detail.curves[own], detail.spreads[own], bounds)
    plan = replace(plan, cells=plan.cells[own].reset_index(drop=True), detail=detail)
    if kind == "city":
        return plan

    def of_lever(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["lever"] == name] if len(table) else table

    tables = plan.tables
    tables = replace(tables, levers=of_lever(tables.levers), beliefs=of_lever(tables.beliefs))
    pinned = {lever: why for lever, why in plan.facts.pinned_levers.items() if lever == name}
    return replace(plan, tables=tables, facts=replace(plan.facts, pinned_levers=pinned))


def _last_two_quarters(weeks: list[str], period: str) -> tuple[str, str]:
    """The history's last two stretches of a quarter's length, as a bridge takes them."""
    length = min(3 if period == "month" else 13, len(weeks) // 2)
    return f"{weeks[-2 * length]}..{weeks[-length - 1]}", f"{weeks[-length]}..{weeks[-1]}"
