"""The workbench's routes, behind its guard."""

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError

from leverwise.cli.workbench import ask, compare, decide, understand
from leverwise.cli.workbench.guard import Guard
from leverwise.cli.workbench.pages import problem_page
from leverwise.cli.workbench.session import Session
from leverwise.errors import InputError


def workbench(session: Session, guard: Guard) -> FastAPI:
    """The application."""

    def refuse(_: Request, error: Exception) -> Response:
        if isinstance(error, RequestValidationError):
            error = InputError(*(f"{each['loc'][-1]}: {each['msg']}." for each in error.errors()))
        return problem_page(session, error)

    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.session = session
    app.middleware("http")(guard)
    app.add_exception_handler(InputError, refuse)
    app.add_exception_handler(RequestValidationError, refuse)
    for part in (ask, compare, understand, decide):
        app.include_router(part.router)
    return app
