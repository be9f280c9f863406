"""Compare: scenarios that are kept, and up to four of them side by side."""

from typing import TYPE_CHECKING, Annotated

from fastapi import APIRouter, Form, Query, Response

from leverwise.cli.workbench.addresses import address
from leverwise.cli.workbench.pages import Asked, InSession, Unchanged, page, redirect
from leverwise.cli.workbench.session import Session
from leverwise.cli.workbench.side_by_side import Column, published, side_by_side
from leverwise.components.scenarios import Kept
from leverwise.components.store import started
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError
from leverwise.planning.result import Summary
from leverwise.report import pages

if TYPE_CHECKING:
    from leverwise.report.charts import Chart

router = APIRouter()
MOST_COLUMNS = 4
PRESENT = "present"  # the id that stands for the published plan
Name = Annotated[str, Form(max_length=80, pattern=r"\S")]


@router.post("/keep")
def keep(session: Unchanged, scenario: Asked, name: Name) -> Response:
    """Keep a scenario, with the figures that its page showed."""
    plan = session.plan(scenario, brief=True)
    session.scenarios.keep(name.strip(), scenario, plan, session.moment.fingerprint)
    return redirect("compare")


@router.post("/delete")
def delete(session: InSession, identity: Annotated[str, Form(alias="id")]) -> Response:
    """Forget a kept scenario."""
    session.scenarios.delete(identity)
    return redirect("compare")


@router.get("/compare")
def compare(
    session: InSession, chosen: Annotated[list[str] | None, Query(alias="id")] = None
) -> Response:
    """By default, the present plan and the newest scenarios."""
    kept, warnings = session.scenarios.everything()
    options = {each.id: _column(session, each) for each in kept}
    if present := published(session):
        options = {PRESENT: present} | options
    if chosen and len(chosen) > MOST_COLUMNS:
        raise InputError(f"{len(chosen)} plans are ticked. Tick at most {MOST_COLUMNS}.")
    if gone := {*(chosen or ())} - {*options}:
        warnings.append(f"{len(gone)} of the chosen scenarios can no longer be shown.")
    chosen = [each for each in chosen or _alike(options) if each in options][:MOST_COLUMNS]
    columns = [options[each] for each in chosen]
    context = side_by_side(columns) if columns else {"columns": []}
    periods = [each.scenario.period for each in kept if each.id in chosen]
    return page(
        session,
        "compare.html",
        frontier=_frontier(session, periods[0] if periods else Scenario(), context["columns"]),
        options=options,
        chosen=chosen,
        kept_at={each.id: started(each.id) for each in kept},
        warnings=warnings,
        **context,
    )


def _alike(options: dict[str, Column]) -> list[str]:
    """The plans that are as long as the newest scenario, or have its weeks; or all, if none do."""
    weeks = {name: {*_weeks(column.summary)} for name, column in options.items()}
    newest = next((own for name, own in weeks.items() if name != PRESENT), set())
    alike = [name for name, own in weeks.items() if own >= newest or len(own) == len(newest)]
    return alike if len(alike) > 1 else [*options]


def _weeks(summary: Summary) -> list[str]:
    return [week["week"] for week in summary.get("calendar") or ()]


def _frontier(session: Session, period: Scenario, columns: list[Column]) -> "Chart | None":
    """The plans that are of this `period`, on its curve of profit against spend."""
    try:
        best = session.plan(period)
    except InputError:  # the tables beside it need no model
        return None

    alike = [column for column in columns if _weeks(column.summary) == _weeks(best.summary)]
    if not alike or len(best.summary["frontier"]) < 2:
        return None
    plans = [(column.title, column.summary) for column in alike]
    return pages.gallery().PlanCharts(best.summary, best.cells).frontier(plans)


def _column(session: Session, kept: Kept) -> Column:
    version = kept.summary["model_version"]
    caveat = ""
    if version != session.moment.champion:
        caveat = f"Its figures are from an older model, version {version}."
    elif kept.fingerprint != session.moment.fingerprint:
        caveat = "Its figures are from older data or settings."
    return Column(kept.name, kept.summary, kept.budgets, caveat, address("ask", kept.scenario))
