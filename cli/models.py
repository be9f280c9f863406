"""`leverwise models`: the registry, from the terminal."""

from typing import TYPE_CHECKING, Annotated

import typer

from leverwise.cli import terminal
from leverwise.cli.options import AsJson, ConfigFile

if TYPE_CHECKING:
    from leverwise.model_registry.registry import Registry

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
Which = Annotated[str, typer.Argument(metavar="[VERSION]", help="A number or an alias.")]
Reason = Annotated[str | None, typer.Option(metavar="TEXT", help="Recorded with the version.")]


@app.callback()
def models(context: typer.Context, config: ConfigFile) -> None:
    """List, show, promote and roll back models."""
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
    registry.promote(chosen := registry.get(version), reason)
    terminal.show(f"Version {chosen.version} is the champion. `leverwise plan` plans with it.")


@app.command()
def rollback(context: typer.Context, reason: Reason = None) -> None:
    """Go back to the champion that the present one replaced."""
    restored = _registry(context).roll_back(reason)
    terminal.show(
        f"Version {restored.version} is the champion again. `leverwise plan` plans with it."
    )


def _registry(context: typer.Context) -> "Registry":
    from leverwise.components.job import Project
    from leverwise.model_registry.registry import Registry

    project = Project.at(context.obj)
    return Registry(project.open().name, project.home)
