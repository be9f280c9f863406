"""A run's progress, on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TaskID, TextColumn, TimeElapsedColumn

from leverwise.pipelines.local import Listener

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


@contextmanager
def progress() -> Iterator[Listener]:
    """A line for each finished step and, on a terminal, a spinner for each one under way."""
    console = Console(file=sys.stderr, markup=False, highlight=False)
    columns = SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
    live = console.is_terminal
    spinners = Progress(
        *columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False
    )
    starting = spinners.add_task("Starting")
    going: dict[str, TaskID] = {}
    reused: set[str] = set()

    def listen(event: dict[str, Any]) -> None:
        step, label = event["step"], STEPS.get(event["step"], "")
        if event["event"] == "started":
            spinners.update(starting, visible=False)
            going[step] = spinners.add_task(label)
        elif event["event"] == "progress" and live:
            spinners.update(going[step], description=f"{label}: {event['news']}")
        elif event["event"] == "progress":
            console.print(f"{step:<9} {event['news']}", style="dim")
        elif event["event"] == "reused":
            reused.add(step)
        elif event["event"] == "finished":
            spinners.remove_task(going.pop(step))
            took = "unchanged" if step in reused else f"{event['seconds']:.1f} s"
            console.print(f"{'✓ ' * live}{step:<9} {label:<24} {took:>9}", style="dim")

    if live:
        spinners.start()
    try:
        yield listen
    finally:
        if live:
            spinners.stop()
