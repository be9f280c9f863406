"""What the routes share: the session, the scenario in an address, and filling a page."""

import json
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, Concatenate, ParamSpec
from urllib.parse import urlencode

from fastapi import Depends, Query, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from leverwise.budget.rules import subject
from leverwise.cli.workbench.session import Session
from leverwise.components.champion import NoChampionError
from leverwise.components.proposal import newest_summary
from leverwise.config.loading import parsed
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError, LeverwiseError, explain, with_config, without_secrets
from leverwise.report import pages
from leverwise.report.units import Units
from leverwise.tables.panel import EVERYWHERE

Given = ParamSpec("Given")
Route = Callable[Concatenate[Session, Given], Response]
AS_USUAL = Scenario()


def _session(request: Request) -> Session:
    return request.app.state.session


def _scenario(ask: Annotated[str, Query()] = "{}") -> Scenario:
    try:
        content = json.loads(ask)
    except (ValueError, RecursionError):
        raise InputError("This address is damaged. Copy it again, or start afresh.") from None
    return parsed(Scenario, content, "The scenario")


InSession = Annotated[Session, Depends(_session)]
Asked = Annotated[Scenario, Depends(_scenario)]


def route(refresh: bool = True) -> Callable[[Route[Given]], Callable[..., Response]]:
    """Give a route the session to itself, and turn what goes wrong into a page."""

    def decorate(respond: Route[Given]) -> Callable[..., Response]:
        @wraps(respond)
        def call(session: Session, *arguments: Given.args, **named: Given.kwargs) -> Response:
            try:
                with session.in_use(refresh):
                    return respond(session, *arguments, **named)
            except NoChampionError:
                newest = newest_summary(session.project.home, session.config.name)
                return page(session, "no_champion.html", newest=newest)
            except (LeverwiseError, OSError) as error:
                return problem_page(session, error)

        return call

    return decorate


def problems(session: Session, error: Exception) -> list[str]:
    """A failure as sentences, whose commands can be pasted."""
    said = getattr(error, "problems", [explain(error)])
    return [with_config(without_secrets(problem), session.project.config) for problem in said]


def problem_page(session: Session, error: Exception) -> Response:
    """It says what is wrong, and that nothing was changed."""
    response = page(session, "problem.html", problems=problems(session, error))
    response.status_code = 400 if isinstance(error, InputError) else 500
    return response


def address(path: str, scenario: Scenario, **others: str) -> str:
    """All addresses are relative, so that a proxy may serve the workbench under any path."""
    if given := scenario.given():
        others["ask"] = json.dumps(given, separators=(",", ":"))
    return f"{path}?{urlencode(others)}" if others else path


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
        "units": Units.of({"display": session.config.displayed()}),
    }
    data = context.pop("data", {}) | {"query": address("", scenario).replace("?", "&")}
    return HTMLResponse(pages.filled(template, __package__, data=data, **shared | context))
