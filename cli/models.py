"""`leverwise models`: the registry, from the terminal."""

import shlex
from typing import TYPE_CHECKING, Annotated

import typer

from leverwise.cli import terminal
from leverwise.cli.options import AsJson, By, ConfigFile, Out, Reason

if TYPE_CHECKING:
    from leverwise.model_registry.registry import Registry

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
Which = Annotated[str, typer.Argument(metavar="[VERSION]", help="A number or an alias.")]


@app.callback()
def models(context: typer.Context, config: ConfigFile) -> None:
    """List, show, promote and roll back models, and publish the champion's plan."""
    context.obj = config


@app.command("list")
def list_versions(context: typer.Context, as_json: AsJson = False) -> None:
    """Every version, oldest first."""
    from leverwise.report.words import percent
    from leverwise.runtime import storage

    versions = _registry(context).versions()
    if as_json:
        terminal.show(storage.to_json([found.describe() for found in versions]))
        return
    rows = [
        (
            str(v.version),
            v.tags.get("week", ""),
            v.tags.get("gate", ""),
            percent(v.wmape),
            ", ".join(v.aliases),
        )
        for v in versions
    ]
    heading = ("version", "week", "gate", "wMAPE", "aliases")
    terminal.show(*(terminal.table([heading, *rows], right=(0, 3)) if rows else ["No models yet."]))


@app.command()
def show(context: typer.Context, version: Which = "champion", as_json: AsJson = False) -> None:
    """One version's origins, and the gate's verdicts on it."""
    from leverwise.runtime import storage

    found = _registry(context).get(version).describe()
    if as_json:
        terminal.show(storage.to_json(found))
        return
    checks = [
        ("passed" if c["passed"] else "FAILED", c["name"], c["advice"]) for c in found.pop("checks")
    ]
    found["aliases"] = ", ".join(found["aliases"])
    facts = [(name, str(value)) for name, value in found.items()]
    terminal.show(*terminal.table(facts), "", *terminal.table(checks))


@app.command()
def promote(context: typer.Context, version: Which = "challenger", reason: Reason = None) -> None:
    """Make a version the champion. Overruling the gate takes a reason."""
    registry = _registry(context)
    chosen = registry.get(version)
    registry.require_whole(chosen)
    registry.promote(chosen, reason)
    terminal.show(f"Version {chosen.version} is the champion. {_not_published(context)}")


@app.command()
def rollback(
    context: typer.Context,
    reason: Reason = None,
    and_publish: Annotated[
        bool, typer.Option("--publish", help="Publish its plan too, in the same transaction.")
    ] = False,
    by: By = None,
    out: Out = None,
) -> None:
    """Go back to the champion that the present one replaced."""
    if and_publish:
        _publish(context, reason, by, out, rolling_back=True)
        return
    if by or out:
        raise typer.BadParameter("--by and --out are for a plan, so they need --publish.")
    restored = _registry(context).roll_back(reason)
    terminal.show(f"Version {restored.version} is the champion again. {_not_published(context)}")


@app.command()
def publish(context: typer.Context, reason: Reason = None, by: By = None, out: Out = None) -> None:
    """Publish the champion's plan for the present tables, with no training."""
    _publish(context, reason, by, out, rolling_back=False)


@app.command()
def demote(context: typer.Context, reason: Reason = None) -> None:
    """Leave no champion, so that the next run is judged against none."""
    terminal.show(f"Version {_registry(context).demote(reason).version} is no longer the champion.")


def prune(
    config: ConfigFile,
    keep: Annotated[int, typer.Option(min=1, metavar="N", help="The newest versions.")] = 13,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would go.")] = False,
) -> None:
    """Delete old models, their runs' files, and plans that were replaced."""
    from leverwise.components import pruning
    from leverwise.components.job import Project
    from leverwise.errors import counted
    from leverwise.pipelines import local

    project = Project.at(config)
    with local.turn(project, terminal.say):
        unneeded = pruning.Unneeded.of(project, keep)
        if not dry_run:
            unneeded.delete()
    terminal.show(
        f"{'Would delete' if dry_run else 'Deleted'} {counted(len(unneeded.versions), 'version')} "
        f"and {counted(len(unneeded.plans), 'replaced plan')}."
    )


def _publish(
    context: typer.Context, reason: str | None, by: str | None, out: str | None, rolling_back: bool
) -> None:
    from leverwise.cli import summaries
    from leverwise.components import alerts
    from leverwise.components.job import Project
    from leverwise.components.proposing import republish
    from leverwise.planning.decision import Signature

    project = Project.at(context.obj, out)
    summary = republish(project, Signature.of(by, reason), rolling_back)
    said = f"Version {summary['model_version']} is the champion, and its plan is published."
    if summary["pending"]:
        said = f"The plan of version {summary['model_version']} is made."
    terminal.show(said, *summaries.of_plan(summary), *summaries.how_to_approve(summary, project))
    terminal.warn(alerts.announce(project))


def _not_published(context: typer.Context) -> str:
    command = f"leverwise models {shlex.quote(context.obj)} publish"
    return f"The published plan has not changed: `{command}` replaces it with this version's."


def _registry(context: typer.Context) -> "Registry":
    from leverwise.components.job import Project
    from leverwise.model_registry.registry import Registry

    project = Project.at(context.obj)
    return Registry(project.open().name, project.home)
