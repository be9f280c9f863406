"""The present plan with its period's account, and the review once that period is over."""

import mimetypes
from typing import Literal

from fastapi import APIRouter, Request, Response

from leverwise.cli.workbench.pages import AsShown, InSession, page, redirect
from leverwise.cli.workbench.side_by_side import published, side_by_side
from leverwise.components import period
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError
from leverwise.report import pages
from leverwise.runtime import storage

router = APIRouter()
Output = Literal["report.html", "drift.html", "plan.xlsx", "plan.csv"]
FIRST_WITH_HEADLINES = 3  # a plan of an earlier format has only the few figures that all have


@router.get("/")
def present(session: InSession) -> Response:
    """The plan to act on."""
    found = published(session)
    if found is None:
        session.champion(Scenario())  # without one, the page says why
        return redirect("decide" if session.moment.waiting else "ask")
    if found.summary["format"] < FIRST_WITH_HEADLINES:
        return page(session, "present.html", **side_by_side([found]))
    context = pages.headline_context(found.summary, found.cells)
    if period.is_over(found.summary):
        return page(session, "review.html", coming=session.today().config.budget, **context)
    return page(session, "present.html", columns=[], **context)


@router.post("/reread")
def reread(request: Request) -> Response:
    """Send the tables' queries again."""
    request.app.state.sessions.refreshed(with_queries=True)
    return redirect("./")


@router.get("/{folder}/{file}")
def output(session: AsShown, folder: Literal["published", "pending"], file: Output) -> Response:
    """A file as a run wrote it."""
    out = session.project.out
    location = f"{out}/pending/{file}" if folder == "pending" else f"{out}/{file}"
    if not storage.is_file(location):
        raise InputError(f"There is no {location}. If the plans are elsewhere, serve with --out.")
    # Evidently wrote that page, so it is kept from the cookie.
    headers = {"Content-Security-Policy": "sandbox allow-scripts"} if file == "drift.html" else {}
    return Response(storage.read(location), 200, headers, mimetypes.guess_type(file)[0])
