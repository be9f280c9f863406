"""Decide: putting a scenario forward, the plan that waits, and the record of decisions."""

from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Form, Request, Response

from leverwise.cli import terminal
from leverwise.cli.workbench.compare import Name
from leverwise.cli.workbench.pages import Asked, AsShown, InSession, page, redirect
from leverwise.cli.workbench.side_by_side import Column, published, side_by_side, waiting
from leverwise.components import alerts, approval, proposing
from leverwise.components.record import entries
from leverwise.config.scenario import Rule, Scenario
from leverwise.errors import InputError
from leverwise.planning.decision import Signature

router = APIRouter()


def _signature(
    request: Request,
    session: AsShown,
    reason: Annotated[str, Form(max_length=800, pattern=r"\S")],
    by: Annotated[str, Form(max_length=80)] = "",
) -> Signature:
    """Behind a proxy, who decides is whom it names, whatever the form says."""
    if session.user_header:
        by = request.headers.get(session.user_header, "")
        if not by.strip():
            raise InputError(
                f"Your proxy sent no {session.user_header} header, so nobody is named to decide. "
                "Have it send one, or name the one that it sends with `serve --user-header`."
            )
    if not by.strip():
        raise InputError("Give your name: it is recorded with the decision.")
    return Signature.of(by, reason)


Signed = Annotated[Signature, Depends(_signature)]


@router.get("/decide")
def decide(session: InSession, done: Literal["", "approve", "reject"] = "") -> Response:
    """The plan that waits, beside the present one."""
    found = waiting(session)
    if found is None:
        return page(session, "decide.html", waiting=None, done=done)
    context = side_by_side([*filter(None, [published(session), found])])
    is_stale = found.summary["fingerprint"] != session.moment.fingerprint
    context |= {"waiting": found.summary, "is_stale": is_stale, "done": ""}
    asked = (found.summary.get("by_hand") or {}).get("asked", {})
    return page(session, "decide.html", Scenario(**asked), **context)


@router.post("/decide")
def decided(
    session: AsShown,
    signature: Signed,
    run: Annotated[str, Form()],
    verdict: Annotated[Literal["approve", "reject"], Form()],
    despite_changes: Annotated[bool, Form()] = False,
) -> Response:
    """It is refused if the plan that waits is no longer that of the `run` that was shown."""
    if verdict == "approve":
        approval.approve(session.project, signature, run, despite_changes)
    else:
        approval.reject(session.project, signature, run)
    terminal.warn(alerts.announce(session.project))
    return redirect(f"decide?done={verdict}")


@router.get("/propose")
def propose(session: InSession, scenario: Asked) -> Response:
    """A scenario beside the present plan, and what putting it forward would do."""
    decided = proposing.as_decided(session.champion, scenario)
    plan = session.plan(decided, brief=True)
    own = Column("This scenario", plan.summary, plan.cells)
    context = side_by_side([*filter(None, [published(session), own])])
    return page(session, "propose.html", scenario, is_a_part=decided != scenario, **context)


@router.post("/propose")
def proposed(
    request: Request, scenario: Asked, signature: Signed, stamp: Annotated[str, Form()], name: Name
) -> Response:
    """It is refused if anything has changed since its page was shown."""
    session = request.app.state.sessions.refreshed(with_queries=True)
    if stamp != session.moment.stamp:
        raise InputError(
            "The data, the model or the present plan have changed since you looked. Go back, and "
            "load the page again to see this scenario's new figures."
        )
    name = name.strip()
    summary = proposing.propose(session.project, session.champion, scenario, name, signature)
    plan = session.plan(scenario, brief=True)
    session.scenarios.keep(name, scenario, plan, session.moment.fingerprint)
    terminal.warn(alerts.announce(session.project))
    return redirect("decide" if summary["pending"] else "./")


@router.get("/decisions")
def decisions(session: InSession) -> Response:
    """Who decided what, when and why."""
    return page(session, "decisions.html", entries=entries(session.store.state()), Rule=Rule)
