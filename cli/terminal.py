"""Results to standard output and progress to standard error. Users' text is never markup."""

import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from leverwise.errors import explain

if TYPE_CHECKING:
    from leverwise.pipelines.local import Listener

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
STEPS = {
    "validate": "Checking the tables",
    "features": "Retrieving features",
    "train": "Training the estimator",
    "smooth": "Smoothing its curves",
    "optimize": "Optimizing the split",
    "backtest": "Testing on unseen data",
    "register": "Judging and registering",
    "drift": "Looking for drift",
    "publish": "Publishing the plan",
    "replay": "Replaying the past",
    "monitor": "Checking the champion",
}


def plain(text: str) -> str:
    """With the characters that would command a terminal spelled out."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def show(*lines: str) -> None:
    print(plain("\n".join(lines)), flush=True)


def say(*lines: str) -> None:
    if lines:
        print(plain("\n".join(lines)), file=sys.stderr, flush=True)


def notes(remarks: Sequence[str]) -> None:
    say(*(f"note: {remark}" for remark in remarks))


def complain(error: Exception) -> None:
    say(*(f"error: {problem}" for problem in getattr(error, "problems", [explain(error)])))


def table(rows: Sequence[Sequence[str]], right: Sequence[int] = ()) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return [
        "  ".join(
            cell.rjust(width) if i in right else cell.ljust(width)
            for i, (cell, width) in enumerate(zip(row, widths))
        ).rstrip()
        for row in rows
    ]


def short(location: str) -> str:
    """A path from the working folder, where it is inside it."""
    with suppress(ValueError):
        return str(Path(location).relative_to(Path.cwd()))
    return location


@contextmanager
def progress() -> Iterator["Listener"]:
    """A line for each finished step and, on a terminal, a spinner for the one under way."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(file=sys.stderr, markup=False, highlight=False)
    columns = SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
    live = console.is_terminal
    spinner = Progress(
        *columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False
    )
    task, since, reused = spinner.add_task("Starting"), time.monotonic(), set()

    def listen(event: dict[str, Any]) -> None:
        nonlocal since
        step, label = event["step"], STEPS.get(event["step"], "")
        if event["event"] == "started":
            spinner.reset(task, description=label)
        elif event["event"] == "reused":
            reused.add(step)
        elif event["event"] == "finished":
            took = "unchanged" if step in reused else f"{time.monotonic() - since:.1f} s"
            console.print(f"{'✓ ' * live}{step:<9} {label:<24} {took:>9}", style="dim")
            spinner.reset(task, description="")
            since = time.monotonic()

    if live:
        spinner.start()
    try:
        yield listen
    finally:
        if live:
            spinner.stop()
