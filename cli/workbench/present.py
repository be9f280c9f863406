"""The present plan with its period's account, and the review once that period is over."""

import io
import mimetypes
from contextlib import suppress
from typing import Literal

import pandas as pd
from fastapi import APIRouter, Request, Response

from leverwise.cli.workbench.pages import AsShown, InSession, page, redirect
from leverwise.cli.workbench.session import Session
from leverwise.cli.workbench.side_by_side import Column, published, side_by_side
from leverwise.components import period
from leverwise.config.scenario import Scenario
from leverwise.config.schema import Budget
from leverwise.errors import InputError
from leverwise.planning.pacing import spent_cells
from leverwise.report import pages
from leverwise.report.grid import Grid
from leverwise.runtime import storage

router = APIRouter()
Output = Literal["report.html", "drift.html", "plan.xlsx", "plan.csv"]
CAMPAIGNS = "campaigns.csv"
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
    context = pages.headline_context(found.summary, found.cells, _grid(session, found))
    if period.is_over(found.summary):
        return page(session, "review.html", coming=session.today().config.budget, **context)
    return page(session, "present.html", columns=[], **context)


def _grid(session: Session, found: Column) -> Grid:
    """The published budgets, after what today's tables say was spent."""
    summary = found.summary
    spent = None
    if summary.get("pacing"):
        with suppress(InputError):  # a broken table must not hide the plan
            budget = Budget.model_validate(summary["budget"])
            spent = spent_cells(session.today().inputs.terms(budget))
    event = session.store.state().in_force
    campaigns = None
    if event and CAMPAIGNS in event.files:
        campaigns = session.store.read(event.run, CAMPAIGNS, _campaigns)
    return Grid.of_cells(summary, found.cells, spent, campaigns)


def _campaigns(content: bytes) -> pd.DataFrame:
    texts = dict.fromkeys(["week", "city", "lever", "campaign"], str)
    return pd.read_csv(io.BytesIO(content), converters=texts)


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
        raise InputError(
            f"There is no {location}. A run writes it. If the plans are kept in another folder, "
            "whoever starts the workbench must name that one, with `--out`."
        )
    # Evidently wrote that page, so it is kept from the cookie.
    headers = {"Content-Security-Policy": "sandbox allow-scripts"} if file == "drift.html" else {}
    return Response(storage.read(location), 200, headers, mimetypes.guess_type(file)[0])
