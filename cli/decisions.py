"""Commands by which people decide: `propose`, `approve`, `reject`, `decisions` and `review`."""

from functools import cache
from pathlib import PurePath
from typing import Annotated

import typer

from leverwise.cli import terminal
from leverwise.cli.options import AsJson, By, ConfigFile, Out, Reason
from leverwise.errors import InputError

Run = Annotated[
    str | None, typer.Option(metavar="ID", help="Refuse if the plan that waits is another run's.")
]


def propose(
    config: ConfigFile,
    scenario: Annotated[str, typer.Option(metavar="FILE", help="As the workbench writes one.")],
    name: Annotated[
        str | None, typer.Option(metavar="TEXT", help="By default, the file's name.")
    ] = None,
    reason: Reason = None,
    by: By = None,
    out: Out = None,
) -> None:
    """Put a scenario forward. Once it is published, every run plans within it."""
    from leverwise.cli import summaries
    from leverwise.components import alerts, proposing
    from leverwise.components.champion import ModelInUse
    from leverwise.components.job import Project, Reading
    from leverwise.config.loading import load_scenario
    from leverwise.config.scenario import Scenario
    from leverwise.planning.decision import Signature

    asked = load_scenario(scenario)
    project = Project.at(config, out)
    reading = Reading.of(project, project.open())

    @cache
    def model_over(period: str) -> ModelInUse:
        return ModelInUse.of(project, reading, Scenario.model_validate_json(period))

    summary = proposing.propose(
        project,
        lambda each: model_over(each.period.model_dump_json()),
        asked,
        name or PurePath(scenario).stem,
        Signature.of(by, reason),
    )
    published = ["It is published, and later runs plan within it."]
    terminal.show(
        *summaries.of_plan(summary), *(summaries.how_to_approve(summary, project) or published)
    )
    terminal.warn(alerts.announce(project))


def approve(
    config: ConfigFile,
    run: Run = None,
    reason: Reason = None,
    by: By = None,
    despite_changes: Annotated[
        bool, typer.Option("--despite-changes", help="Even if a table or a setting has changed.")
    ] = False,
) -> None:
    """Publish the plan that waits, and promote its model if that passed."""
    from leverwise.cli import summaries
    from leverwise.components import alerts, approval
    from leverwise.components.job import Project
    from leverwise.planning.decision import Signature

    project = Project.at(config)
    summary = approval.approve(project, Signature.of(by, reason), run, despite_changes)
    terminal.show(f"Approved and published: the run {summary['run']}.", *summaries.of_plan(summary))
    terminal.warn(alerts.announce(project))


def reject(
    config: ConfigFile,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Recorded with the decision.")],
    run: Run = None,
    by: By = None,
) -> None:
    """Drop the plan that waits. The last published one stays."""
    from leverwise.components import approval
    from leverwise.components.job import Project
    from leverwise.planning.decision import Signature

    rejected = approval.reject(Project.at(config), Signature.of(by, reason), run)
    terminal.show(f"Rejected the run {rejected}. The published plan is unchanged.")


def decisions(config: ConfigFile, as_json: AsJson = False) -> None:
    """List every proposal, approval and rejection, with who made it and why."""
    from leverwise.cli import summaries
    from leverwise.components.job import Project
    from leverwise.components.record import entries
    from leverwise.components.store import Store
    from leverwise.runtime import storage

    project = Project.at(config)
    found = entries(Store(project.home, project.open().name).state())
    if as_json:
        terminal.show(storage.to_json({"decisions": [entry._asdict() for entry in found]}))
    else:
        terminal.show(*summaries.of_record(found))


def review(config: ConfigFile, as_json: AsJson = False) -> None:
    """Give the period's account by today's tables: agreed, spent, to come, and the goal."""
    from leverwise.cli import summaries
    from leverwise.components import period
    from leverwise.components.job import Project, Snapshot
    from leverwise.components.store import Store
    from leverwise.config.scenario import Scenario
    from leverwise.runtime import storage

    project = Project.at(config)
    snapshot = Snapshot.take(project, Scenario())
    summary = Store(project.home, snapshot.config.name).present(snapshot.state)
    if summary is None or not summary.get("pacing"):
        raise InputError(
            "No plan for a fixed period is in force. Set `budget.start` and `budget.end`, and run."
        )
    summary = period.as_of_today(summary, snapshot)
    if as_json:
        terminal.show(storage.to_json(summary["pacing"]))
        return
    terminal.show(*summaries.of_account(summary))
    if snapshot.state.waiting:
        terminal.show("A newer plan waits for approval.")
    elif period.is_over(summary):
        budget = snapshot.config.budget
        terminal.show(
            f"The next period of that length is {budget.start} to {budget.end}. To start it, put "
            "those dates in the configuration, or in a scenario for `leverwise propose`."
        )
