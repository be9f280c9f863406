"""`leverwise`: its commands, and the exit status of each kind of failure."""

import gc
import io
import sys

import typer

from leverwise.cli import (
    cluster,
    data,
    decisions,
    design,
    doctor,
    first_steps,
    history,
    models,
    plans,
    runs,
    serve,
    terminal,
)
from leverwise.errors import InputError, LeverwiseError
from leverwise.runtime import machine

app = typer.Typer(
    help="Split a marketplace's weekly budget by what each extra dollar causes.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (
    *(runs.demo, first_steps.init, data.check, runs.run, plans.plan, runs.backtest, data.readout),
    *(design.design, plans.allocate, runs.monitor, runs.watch, cluster.submit, doctor.doctor),
    *(history.audit, history.returns, history.bridge),
    *(serve.serve, decisions.propose, decisions.approve, decisions.reject),
    *(decisions.decisions, decisions.review, models.prune),
):
    app.command()(command)
app.command("compile")(cluster.compile_pipelines)
app.add_typer(models.app, name="models")


def main() -> None:
    """The `leverwise` command."""
    machine.collect_seldom()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = "utf-8" if stream.encoding == "ascii" else stream.encoding
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        app(prog_name="leverwise")
    except (LeverwiseError, OSError) as error:
        terminal.complain(error)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as leaving:
        if leaving.code == 130:  # Typer's status for Ctrl-C
            terminal.say("Stopped.")
        raise
    finally:
        gc.freeze()  # or the exit would search all the libraries' objects for garbage
