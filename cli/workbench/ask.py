"""Ask: a scenario's plan, what each of its changes costs, and the ways out of a conflict."""

from typing import Annotated, Any, Literal

import yaml
from fastapi import APIRouter, Query, Response

from leverwise.arrays import Z90
from leverwise.cli.workbench.pages import Asked, AsShown, InSession, page, problems
from leverwise.cli.workbench.session import Session
from leverwise.cli.workbench.sheet import PAGE, sheet
from leverwise.components.champion import NoChampionError
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError
from leverwise.planning.conflicts import Conflict, conflict
from leverwise.planning.result import Plan
from leverwise.report import pages, sheets, words

router = APIRouter()
HOW_TO_REPEAT = "# To repeat it: leverwise plan CONFIG --scenario scenario.yaml\n"


@router.get("/ask")
def ask(session: InSession, scenario: Asked) -> Response:
    """The form. Its script then fetches the `answer`, and again after each edit."""
    snapshot = session.champion(Scenario()).snapshot
    schema = snapshot.inputs.panel.schema
    context = {"schema": schema, "budget": snapshot.config.budget, "noun": schema.calendar.noun}
    data = {"scenario": scenario.given(), "page": PAGE}
    return page(session, "ask.html", scenario, data=data, **context)


@router.get("/answer")
def answer(
    session: AsShown,
    scenario: Asked,
    view: str = "",
    search: str = "",
    count: Annotated[int, Query(ge=1)] = PAGE,
) -> Response:
    """The part of the page that changes. With no plan, it still has the table, to mend that in."""
    plan, refusal = _attempt(session, scenario)
    best, _ = _attempt(session, scenario.period)
    context: dict[str, Any] = {
        "plan": plan,
        "refusal": refusal,
        "conflict": Conflict([], []),
        "sheet": None,
        "against": None,
    }
    if shown := plan or best:
        snapshot = session.champion(scenario).snapshot
        usual = (best or shown).summary
        context |= pages.headline_context(shown.summary, shown.cells) | {
            "sheet": sheet(shown, scenario, view, search, count),
            "search": search,
            "decision": snapshot.decision,
            "usual_budget": session.champion(Scenario()).snapshot.config.budget,
            "budget": snapshot.config.budget,
            "usual_warnings": usual["warnings"],
            "usual_outcome": usual["own_outcome"]
            + (usual["pacing"] or {}).get("own_outcome_so_far", 0),
            "usual_total": usual["total"] + usual["spent"],
        }
        if plan is None:
            context["conflict"] = conflict(scenario, snapshot.inputs, snapshot.config.budget)
    if plan and best and scenario != scenario.period:
        context["against"] = _difference(session, scenario, plan, best)
    return page(session, "answer.html", scenario, **context)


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
    session: InSession, scenario: Asked, file: Literal["plan.xlsx", "report.html", "scenario.yaml"]
) -> Response:
    """A scenario as a workbook, as a report, or as the file that `leverwise plan` takes."""
    if file == "scenario.yaml":
        keys = {"question": scenario.question} | scenario.given()
        content = (
            HOW_TO_REPEAT + yaml.safe_dump(keys, sort_keys=False, allow_unicode=True)
        ).encode()
    elif file == "plan.xlsx":
        content = sheets.plan_workbook(session.plan(scenario, brief=True))
    else:
        readouts = session.champion(scenario).snapshot.inputs.evidence.readouts
        content = pages.plan_page(session.plan(scenario), readouts)
    headers = {"Content-Disposition": f'attachment; filename="{file}"'}
    return Response(content, media_type="application/octet-stream", headers=headers)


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
    reach = Z90 * teacher.gain_error(plan.spend, other.spend)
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
