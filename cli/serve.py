"""`leverwise serve`: the workbench, on loopback."""

import os
import secrets
import socket
import webbrowser
from typing import Annotated

import typer

from leverwise.cli import terminal
from leverwise.cli.options import ConfigFile, Out
from leverwise.errors import InputError

LOOPBACK = "127.0.0.1"
SHORTEST_TOKEN = 16


def serve(
    config: ConfigFile,
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="By default, any that is free.")
    ] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Do not open one.")] = False,
    host_names: Annotated[
        list[str] | None,
        typer.Option("--host-name", metavar="NAME", help="Your proxy's name. Repeatable."),
    ] = None,
    user_header: Annotated[
        str,
        typer.Option(metavar="NAME", help="In which the proxy names the user. '' if it does not."),
    ] = "X-Forwarded-User",
    out: Out = None,
) -> None:
    """Open the workbench: ask, compare and approve plans in a browser."""
    import uvicorn

    from leverwise.cli.workbench.app import workbench
    from leverwise.cli.workbench.guard import Guard
    from leverwise.cli.workbench.session import Sessions
    from leverwise.components.job import Project

    project = Project.at(config, out)
    project.open()
    token = os.environ.get("LEVERWISE_TOKEN") or secrets.token_urlsafe(24)
    if len(token) < SHORTEST_TOKEN or not token.replace("-", "").replace("_", "").isalnum():
        raise InputError(f"LEVERWISE_TOKEN must be {SHORTEST_TOKEN} or more letters and digits.")
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise InputError(
            f"Port {port} cannot be used ({os.strerror(error.errno or 0)}). Choose another --port."
        ) from None
    port = listener.getsockname()[1]
    sessions = Sessions(project, user_header if host_names else "")
    sessions.warm_up()
    app = workbench(sessions, Guard(token, port, host_names or []))
    address = f"http://{LOOPBACK}:{port}/?token={token}"
    terminal.show(f"The workbench is at {address}")
    terminal.say("Ctrl-C stops it.")
    if not no_browser:
        webbrowser.open(address)
    # An access log would hold the token.
    settings = uvicorn.Config(app, log_level="warning", access_log=False)
    uvicorn.Server(settings).run([listener])
