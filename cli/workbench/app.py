"""The workbench's routes, behind its guard."""

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError

from leverwise.cli.workbench import ask, compare, decide, present, running, understand
from leverwise.cli.workbench.guard import Guard
from leverwise.cli.workbench.pages import page, problem_page
from leverwise.cli.workbench.session import Sessions
from leverwise.cli.workbench.wording import of_fields
from leverwise.components.champion import NoChampionError
from leverwise.errors import InputError, LeverwiseError


def workbench(sessions: Sessions, guard: Guard) -> FastAPI:
    """The application. Whatever goes wrong becomes a page."""

    def refuse(_: Request, error: Exception) -> Response:
        session = sessions.current
        if isinstance(error, NoChampionError):
            return page(session, "no_champion.html", newest=session.store.newest())
        if isinstance(error, RequestValidationError):
            error = InputError(*of_fields(error.errors()))
        return problem_page(session, error)

    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.sessions = sessions
    app.state.runs = running.Runs(sessions.current.project)
    app.middleware("http")(guard)
    # Any other exception is a fault of the program's, which the server then logs as well.
    for kind in (LeverwiseError, OSError, RequestValidationError, Exception):
        app.add_exception_handler(kind, refuse)
    for part in (ask, compare, understand, decide, running, present):
        app.include_router(part.router)
    return app
