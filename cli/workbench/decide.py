"""Decide: the present plan, the one that waits, and putting a scenario forward."""

import mimetypes
from typing import Annotated, Literal

from fastapi import APIRouter, Form, Response

from leverwise import records
from leverwise.cli import terminal
from leverwise.cli.workbench.compare import Name
from leverwise.cli.workbench.pages import Asked, InSession, page, redirect, route
from leverwise.cli.workbench.side_by_side import Column, published, side_by_side, waiting
from leverwise.components import alerts, approval
from leverwise.components.approval import Decision
from leverwise.components.champion import NoChampionError
from leverwise.components.republishing import put_forward
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError
from leverwise.report import pages
from leverwise.runtime import storage

router = APIRouter()
Reason = Annotated[str, Form(max_length=800, pattern=r"\S")]
Output = Literal["report.html", "drift.html", "plan.xlsx", "plan.csv"]


@router.get("/")
@route()
def present(session: InSession) -> Response:
    """The plan to act on. Of an earlier release's, it shows the few figures that all have."""
    if (found := published(session)) is None:
        if session.state.champion is None:
            raise NoChampionError
        return redirect("ask")
    if found.summary["format"] < records.FORMAT:
        return page(session, "present.html", **side_by_side([found]))
    context = pages.headline_context(found.summary, found.cells)
    return page(session, "present.html", _asked(found), columns=[], **context)


@router.get("/{folder}/{file}")
@route(refresh=False)
def output(session: InSession, folder: Literal["published", "pending"], file: Output) -> Response:
    """A file as a run wrote it."""
    location = session.project.out + "/pending" * (folder == "pending") + f"/{file}"
    if not storage.is_file(location):
        raise InputError(f"There is no {location}. If the plans are elsewhere, serve with --out.")
    # Evidently wrote that page, so it is kept from the cookie.
    headers = {"Content-Security-Policy": "sandbox allow-scripts"} if file == "drift.html" else {}
    return Response(storage.read(location), 200, headers, mimetypes.guess_type(file)[0])


@router.get("/decide")
@route()
def decide(session: InSession, done: Literal["", "approve", "reject"] = "") -> Response:
    """The plan that waits, beside the present one."""
    if (found := waiting(session)) is None:
        return page(session, "decide.html", waiting=None, done=done)
    context = side_by_side([*filter(None, [published(session), found])])
    is_stale = found.summary["fingerprint"] != session.state.fingerprint
    context |= {"waiting": found.summary, "is_stale": is_stale, "done": ""}
    return page(session, "decide.html", _asked(found), **context)


@router.post("/decide")
@route()
def decided(
    session: InSession,
    run: Annotated[str, Form()],
    verdict: Annotated[Literal["approve", "reject"], Form()],
    by: Name,
    reason: Reason,
    despite_changes: Annotated[bool, Form()] = False,
) -> Response:
    """It is refused if the plan that waits is no longer that of the `run` that was shown."""
    decision = Decision.of(by, reason)
    if verdict == "approve":
        approval.approve(session.project, decision, run, despite_changes)
    else:
        approval.reject(session.project, decision, run)
    terminal.warn(alerts.announce(session.project))
    return redirect(f"decide?done={verdict}")


@router.get("/propose")
@route()
def propose(session: InSession, scenario: Asked) -> Response:
    """A scenario beside the present plan, and what putting it forward would do."""
    plan = session.plan(scenario, brief=True)
    columns = [
        *filter(None, [published(session), Column("This scenario", plan.summary, plan.cells)])
    ]
    return page(session, "propose.html", scenario, **side_by_side(columns))


@router.post("/propose")
@route()
def proposed(
    session: InSession,
    scenario: Asked,
    stamp: Annotated[str, Form()],
    name: Name,
    by: Name,
    reason: Reason,
) -> Response:
    """It is refused if anything has changed since its page was shown."""
    if stamp != session.state.stamp:
        raise InputError(
            "The data, the model or the present plan have changed since you looked. Go back, and "
            "load the page again to see this scenario's new figures."
        )
    champion = session.champion(scenario)
    summary = put_forward(
        session.project, champion, scenario, name.strip(), Decision.of(by, reason)
    )
    session.scenarios.keep(
        name.strip(), scenario, session.plan(scenario, brief=True), session.state.fingerprint
    )
    terminal.warn(alerts.announce(session.project))
    return redirect("decide" if summary["pending"] else "./")


def _asked(plan: Column) -> Scenario:
    """The scenario that was put forward as this plan. A run's plan has the usual one."""
    return Scenario(**(plan.summary.get("by_hand") or {}).get("asked", {}))
