"""Commands that run a pipeline: `demo`, `run`, `backtest`, `monitor` and `watch`."""

import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from leverwise.cli import terminal
from leverwise.cli.options import DEFAULT_IMAGE, ConfigFile, Host, Image, Namespace, Out
from leverwise.errors import InputError, LeverwiseError

if TYPE_CHECKING:
    from leverwise.components.job import Project, Snapshot
    from leverwise.pipelines.local import Runner


def demo(folder: Annotated[Path, typer.Argument(metavar="[DIR]")] = Path("demo")) -> None:
    """Simulate a marketplace, and plan its next week."""
    with _runner("weekly") as runner:
        from leverwise.simulation import files
        from leverwise.simulation.marketplace import Marketplace, Scenario

        if files.would_overwrite(folder):
            raise InputError(
                f"{folder} holds files that the demo would overwrite. Name another folder."
            )
        world = Marketplace(Scenario())
        config = files.write(world, folder, **files.for_people(world))
        terminal.say(f"Wrote a simulated marketplace to {folder}.")
        _plan_the_week(runner, str(config), None)
    program = terminal.short(sys.argv[0]) if sys.argv[0].endswith("leverwise") else "leverwise"
    terminal.show(f"To explore it in a browser: {shlex.join([program, 'serve', str(config)])}")


def run(config: ConfigFile, out: Out = None) -> None:
    """Run the weekly pipeline: train, judge, plan and report."""
    with _alerting(config, out), _runner("weekly") as runner:
        _plan_the_week(runner, config, out)


def backtest(
    config: ConfigFile,
    weeks: Annotated[int | None, typer.Option(min=1, metavar="N", help="How many weeks.")] = None,
    out: Out = None,
) -> None:
    """Replay the last weeks, each from what was known before it."""
    with _runner("backtest") as runner:
        from leverwise.evaluation.backtest import weeks_to_replay

        project, snapshot = _read(config, out, plans=False)
        reported = snapshot.inputs.panel.history["week"].nunique()
        weeks = weeks_to_replay(weeks or snapshot.config.backtest.weeks, reported)
        with _turn(project):
            _execute(runner, project, snapshot, weeks=weeks)


def monitor(config: ConfigFile, out: Out = None) -> None:
    """Report drift and the champion's live accuracy."""
    with _alerting(config, out), _runner("monitoring") as runner:
        project, snapshot = _read(config, out, plans=False)
        with _turn(project):
            _execute(runner, project, snapshot)


def watch(
    config: ConfigFile,
    once: Annotated[bool, typer.Option("--once", help="Look once, and leave.")] = False,
    out: Out = None,
    host: Host = None,
    image: Image = DEFAULT_IMAGE,
    namespace: Namespace = None,
) -> None:
    """Start a run whenever the data or configuration has changed."""
    from leverwise.components import alerts
    from leverwise.components.job import Project
    from leverwise.config import load_config
    from leverwise.pipelines import trigger
    from leverwise.pipelines.cluster import Cluster, require_remote

    project = Project.at(config, out)
    with _alerting(config, out):
        settings = load_config(config)
    if host:
        require_remote(project)
    said = None

    def start(found: "Snapshot") -> None:
        with _runner("weekly") as runner:
            _execute(runner, project, found)

    @_alerting(config, out)
    def look() -> str | None:
        news: str | None
        if host:
            cluster = Cluster.of(host, image, load_config(config), namespace)
            news = trigger.look_on_cluster(project, cluster)
        else:
            with _turn(project):
                news = trigger.look_locally(project, start)
        if news:
            terminal.warn(alerts.announce(project, news=news))
        return news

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


@contextmanager
def _alerting(config: str, out: str | None) -> Iterator[None]:
    """Send an alert if the block fails."""
    try:
        yield
    except Exception as error:
        from leverwise.components import alerts
        from leverwise.components.job import Project

        terminal.warn(alerts.failed(Project.at(config, out), error))
        raise


def _runner(pipeline: str) -> AbstractContextManager["Runner"]:
    if sys.platform == "win32":
        raise LeverwiseError("Pipelines do not run on Windows itself. Use WSL, or a container.")
    from leverwise.pipelines import local

    return local.runner(pipeline)


def _turn(project: "Project") -> AbstractContextManager[None]:
    from leverwise.pipelines import local

    return local.turn(project, terminal.say)


def _read(config: str, out: str | None, plans: bool) -> tuple["Project", "Snapshot"]:
    from leverwise.components.job import Project, Snapshot
    from leverwise.config.scenario import Scenario

    project = Project.at(config, out)
    return project, Snapshot.for_run(project) if plans else Snapshot.take(project, Scenario())


def _plan_the_week(runner: "Runner", config: str, out: str | None) -> None:
    project, snapshot = _read(config, out, plans=True)
    snapshot.require_feasible()
    with _turn(project):
        _execute(runner, project, snapshot)


def _execute(runner: "Runner", project: "Project", snapshot: "Snapshot", **parameters: Any) -> None:
    from leverwise.cli import summaries
    from leverwise.cli.progress import progress
    from leverwise.components import alerts
    from leverwise.components.store import Store
    from leverwise.runtime import machine, storage

    summarise, figures, page = {
        "weekly": (summaries.of_plan, "summary.json", "report.html"),
        "backtest": (summaries.of_backtest, "backtest.json", "backtest.html"),
        "monitoring": (summaries.of_monitor, "monitor.json", "monitor.html"),
    }[runner.pipeline]
    terminal.notes(snapshot.inputs.notes)
    snapshot.reading.keep(project)
    machine.return_memory()  # reading a large table leaves several times its size behind
    network = snapshot.config.model.tries_network(len(snapshot.inputs.panel.history))
    with progress() as listen:
        runner.run(project, listen, network, **parameters)
    terminal.say("")
    waits = (
        runner.pipeline == "weekly" and Store(project.home, snapshot.config.name).state().waiting
    )
    folder = f"{project.out}/pending" if waits else project.out
    result = storage.read_json(f"{folder}/{figures}")
    report = f"Report: {terminal.short(f'{folder}/{page}')}"
    terminal.show(*summarise(result), report, *summaries.how_to_approve(result, project))
    if runner.pipeline != "backtest":  # its last step has tried too, but only the log heard that
        terminal.warn(alerts.announce(project, result if runner.pipeline == "monitoring" else None))
