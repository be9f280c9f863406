"""Commands that run a pipeline: `demo`, `run`, `backtest`, `monitor` and `watch`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from leverwise.cli import terminal
from leverwise.cli.options import DEFAULT_IMAGE, ConfigFile, Host, Image, Namespace, Out
from leverwise.errors import InputError, LeverwiseError

if TYPE_CHECKING:
    from leverwise.components.job import Project, Snapshot


def demo(folder: Annotated[Path, typer.Argument(metavar="[DIR]")] = Path("demo")) -> None:
    """Simulate a marketplace, and plan its next week."""
    from leverwise.simulation import files
    from leverwise.simulation.marketplace import Marketplace, Scenario

    if files.would_overwrite(folder):
        raise InputError(
            f"{folder} holds files that the demo would overwrite. Name another folder."
        )
    config = files.write(Marketplace(Scenario()), folder)
    terminal.say(f"Wrote a simulated marketplace to {folder}.")
    run(str(config))


def run(config: ConfigFile, out: Out = None) -> None:
    """Run the weekly pipeline: train, judge, plan and report."""
    from leverwise.budget.feasibility import require_feasible
    from leverwise.components.job import Project, Snapshot
    from leverwise.pipelines.local import turn

    project = Project.at(config, out)
    snapshot = Snapshot.take(project)
    require_feasible(snapshot.inputs.limits(snapshot.config))
    with turn(project, terminal.say):
        _execute("weekly", project, snapshot)


def backtest(
    config: ConfigFile,
    weeks: Annotated[int | None, typer.Option(min=1, metavar="N", help="How many weeks.")] = None,
    out: Out = None,
) -> None:
    """Replay the last weeks, each from what was known before it."""
    from leverwise.components.job import Project, Snapshot
    from leverwise.evaluation.backtest import weeks_to_replay
    from leverwise.pipelines.local import turn

    project = Project.at(config, out)
    snapshot = Snapshot.take(project)
    reported = snapshot.inputs.panel.history["week"].nunique()
    weeks = weeks_to_replay(weeks or snapshot.config.backtest.weeks, reported)
    with turn(project, terminal.say):
        _execute("backtest", project, snapshot, weeks=weeks)


def monitor(config: ConfigFile, out: Out = None) -> None:
    """Report drift and the champion's live accuracy."""
    from leverwise.components.job import Project, Snapshot
    from leverwise.pipelines.local import turn

    project = Project.at(config, out)
    snapshot = Snapshot.take(project)
    with turn(project, terminal.say):
        _execute("monitoring", project, snapshot)


def watch(
    config: ConfigFile,
    once: Annotated[bool, typer.Option("--once", help="Look once, and leave.")] = False,
    out: Out = None,
    host: Host = None,
    image: Image = DEFAULT_IMAGE,
    namespace: Namespace = None,
) -> None:
    """Start a run whenever the data or configuration has changed."""
    from leverwise.components.job import Project
    from leverwise.config import load_config
    from leverwise.pipelines import trigger
    from leverwise.pipelines.cluster import Cluster, require_remote
    from leverwise.pipelines.local import turn

    project, settings, said = Project.at(config, out), load_config(config), None
    if host:
        require_remote(project)

    def look() -> str | None:
        if host:
            return trigger.look_on_cluster(project, Cluster(host, image, settings.name, namespace))
        with turn(project, terminal.say):
            return trigger.look_locally(project, lambda found: _execute("weekly", project, found))

    while True:
        try:
            if (news := look()) and news != said:
                terminal.show(news)
        except (LeverwiseError, OSError) as error:
            if once:
                raise
            if (news := str(error)) != said:
                terminal.complain(error)
        if once:
            return
        said = news
        time.sleep(settings.watch.poll_seconds)


def _execute(pipeline: str, project: "Project", snapshot: "Snapshot", **parameters: Any) -> None:
    from leverwise.cli import summaries
    from leverwise.pipelines import local
    from leverwise.runtime import storage

    summarise, figures, page = {
        "weekly": (summaries.of_plan, "summary.json", "report.html"),
        "backtest": (summaries.of_backtest, "backtest.json", "backtest.html"),
        "monitoring": (summaries.of_monitor, "monitor.json", "monitor.html"),
    }[pipeline]
    terminal.notes(snapshot.inputs.notes)
    snapshot.keep(project)
    with terminal.progress() as listen:
        local.run(pipeline, project, listen, **parameters)
    terminal.say("")
    terminal.show(*summarise(storage.read_json(f"{project.out}/{figures}")))
    terminal.show(f"Report: {terminal.short(f'{project.out}/{page}')}")
