"""What the routes share: the session, the scenario in an address, and filling a page."""

from typing import Annotated, Any

from fastapi import Depends, Query, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from leverwise.budget.rules import subject
from leverwise.cli.workbench.addresses import address, scenario_in
from leverwise.cli.workbench.session import Session
from leverwise.cli.workbench.wording import plainly
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError, explain, with_config, without_secrets
from leverwise.report import pages
from leverwise.report.units import Units
from leverwise.tables.panel import EVERYWHERE

AS_USUAL = Scenario()


def _refreshed(request: Request) -> Session:
    return request.app.state.sessions.refreshed()


def _as_shown(request: Request) -> Session:
    current = request.app.state.sessions.current
    return current if current.moment.fingerprint else _refreshed(request)


def _unchanged(request: Request, stamp: str = "") -> Session:
    """The session whose `stamp` a page's link or form holds, so that it gets what that showed."""
    if not stamp:
        return _refreshed(request)
    current = request.app.state.sessions.current
    if stamp != current.moment.stamp:
        raise InputError(
            "The data, the model or the present plan have changed since that page was shown, so "
            "this would differ from it. Go back, and load it again to see the new figures."
        )
    return current


def _scenario(ask: Annotated[str, Query()] = "{}") -> Scenario:
    return scenario_in(ask)


InSession = Annotated[Session, Depends(_refreshed)]
AsShown = Annotated[Session, Depends(_as_shown)]  # an edit goes on from what its page showed
Unchanged = Annotated[Session, Depends(_unchanged)]
Asked = Annotated[Scenario, Depends(_scenario)]


def problems(session: Session, error: Exception) -> list[str]:
    """A failure as sentences, whose commands can be pasted."""
    said = getattr(error, "problems", [explain(error)])
    config = session.project.config
    return [with_config(plainly(without_secrets(problem)), config) for problem in said]


def problem_page(session: Session, error: Exception) -> Response:
    """It says what is wrong, and that nothing was changed."""
    response = page(session, "problem.html", problems=problems(session, error))
    response.status_code = 400 if isinstance(error, InputError) else 500
    return response


def redirect(to: str) -> Response:
    """After a form, so that loading the page again does not send it twice."""
    return RedirectResponse(to, 303)


def page(
    session: Session, template: str, scenario: Scenario = AS_USUAL, **context: Any
) -> Response:
    """Any template of the workbench's or the report's. Its links keep the `scenario`."""

    def link(kind: str, name: str) -> str:
        if kind == "city" and name == EVERYWHERE:
            return address("why", scenario)
        return address(kind, scenario, name=name)

    shared = {
        "layout": "shell.html",
        "session": session,
        "scenario": scenario,
        "address": address,
        "subject": subject,
        "link": link,
        "query": address("", scenario).replace("?", "&"),
        "units": Units.of({"display": session.config.displayed()}),
    }
    return HTMLResponse(pages.filled(template, __package__, **shared | context))
