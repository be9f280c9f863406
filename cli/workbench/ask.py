"""Ask: a scenario's plan, what each of its changes costs, and the ways out of a conflict."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import yaml
from fastapi import APIRouter, Query, Response

from leverwise.arrays import Z90
from leverwise.cli.workbench.pages import Asked, AsShown, InSession, Unchanged, page, problems
from leverwise.cli.workbench.session import Session
from leverwise.components.champion import NoChampionError
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError, counted
from leverwise.planning.conflicts import Conflict, conflict
from leverwise.planning.result import Plan
from leverwise.report import pages, words, workbook
from leverwise.report.grid import Grid
from leverwise.report.units import rounded

router = APIRouter()
HOW_TO_REPEAT = "# To repeat it: leverwise plan CONFIG --scenario scenario.yaml\n"


@router.get("/ask")
def ask(session: InSession, scenario: Asked) -> Response:
    """The form. Its script then fetches the `answer`, and again after each edit."""
    snapshot = session.champion(Scenario()).snapshot
    schema = snapshot.inputs.panel.schema
    context = {"schema": schema, "budget": snapshot.config.budget, "noun": schema.calendar.noun}
    return page(session, "ask.html", scenario, data={"scenario": scenario.given()}, **context)


@router.get("/answer")
def answer(session: AsShown, scenario: Asked) -> Response:
    """The part of the page that changes, but for its `pictures`."""
    plan, refusal = _attempt(session, scenario)
    best, _ = _attempt(session, scenario.period)
    context: dict[str, Any] = {
        "plan": plan,
        "refusal": refusal,
        "conflict": Conflict([], []),
        "standing": [],
        "usual": None,
        "against": None,
    }
    if shown := plan or best:
        snapshot = session.champion(scenario).snapshot
        budget = snapshot.config.budget
        own = [rule.selection for rule in scenario.rules]
        standing = [rule for rule in budget.rules if rule.selection not in own]
        kind = "agreed" if snapshot.decision else "standing"
        marked = [(rule, "yours") for rule in scenario.rules if rule.bound != "none"]
        marked += [(rule, kind) for rule in standing]
        rules = [rule.model_dump() | {"kind": kind} for rule, kind in marked]
        if snapshot.decision and not scenario.asks:
            rules.append({"bound": "exactly", "kind": "agreed"})  # the total
        context |= pages.headline_context(shown.summary, shown.cells, Grid.of(shown)) | {
            "standing": standing,
            "rules": rules,
            "decision": snapshot.decision,
            "usual_budget": session.champion(Scenario()).snapshot.config.budget,
            "budget": budget,
            "usual": (best or shown).summary,
        }
        if plan is None:
            context["conflict"] = conflict(scenario, snapshot.inputs, budget)
    if plan and best and scenario != scenario.period:
        context["against"] = _difference(session, scenario, plan, best)
    return page(session, "answer.html", scenario, **context)


@router.get("/pictures")
def pictures(session: AsShown, scenario: Asked) -> Response:
    """An answer's charts. They come after its figures, which need not wait for them."""
    plan = session.plan(scenario, brief=True)
    context = pages.headline_context(plan.summary, plan.cells, None)
    return page(session, "pictures.html", scenario, **context)


@router.get("/cost")
def cost(session: AsShown, scenario: Asked, rule: Annotated[int, Query(ge=0)]) -> Response:
    """What one rule costs: the plan against that without it."""
    plan = session.plan(scenario, brief=True)
    try:
        against = _difference(
            session, scenario, plan, session.plan(scenario.without(rule), brief=True)
        )
    except InputError:
        against = None
    return page(session, "cost.html", against=against, outcome=words.outcome_name(plan.summary))


@router.get("/download")
def download(
    session: Unchanged, scenario: Asked, file: Literal["plan.xlsx", "report.html", "scenario.yaml"]
) -> Response:
    """A scenario as a workbook, as a report, or as the file that `leverwise plan` takes."""
    name: str = file
    if file == "scenario.yaml":
        keys = {"question": scenario.question} | scenario.given()
        content = (
            HOW_TO_REPEAT + yaml.safe_dump(keys, sort_keys=False, allow_unicode=True)
        ).encode()
    elif file == "plan.xlsx":
        plan = session.plan(scenario, brief=True)
        if plan.campaigns is not None:  # how far each platform exaggerates is a matter of the past
            plan = replace(plan, past=session.champion(Scenario()).retrospect)
        content = workbook.plan_workbook(plan, scenario)
        name = f"{_file_name(plan)}.xlsx"
    else:
        readouts = session.champion(scenario).snapshot.inputs.evidence.readouts
        plan = session.plan(scenario)
        content = pages.plan_page(plan, readouts)
        name = f"{_file_name(plan)}.html"
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(content, media_type="application/octet-stream", headers=headers)


def _file_name(plan: Plan) -> str:
    """As "Plan 2026-10-05, 13 weeks, 1.80m", so that downloads can be told apart."""
    summary = plan.summary
    length = counted(len(summary["calendar"]), words.noun(summary))
    return f"Plan {summary['week']}, {length}, {rounded(summary['total'] + summary['spent'])}"


def _attempt(session: Session, scenario: Scenario) -> tuple[Plan | None, list[str]]:
    """A scenario's plan, or why it has none."""
    try:
        return session.plan(scenario, brief=True), []
    except NoChampionError:
        raise
    except InputError as error:
        return None, problems(session, error)


def _difference(session: Session, scenario: Scenario, plan: Plan, other: Plan) -> dict[str, Any]:
    """`spend`, `gain` with its interval, and `profit` if that is known: a plan's less another's."""
    teacher = session.champion(scenario).model.student.teacher
    reach = Z90 * teacher.gain_error(plan.spend * plan.yields, other.spend * other.yields)
    gain = plan.figures.gain.value - other.figures.gain.value
    spend = round(plan.facts.total - other.facts.total, plan.decimals)
    profit = gain - spend if plan.figures.profit else None
    return {
        "spend": spend,
        "gain": gain,
        "gain_low": gain - reach,
        "gain_high": gain + reach,
        "profit": profit,
    }
