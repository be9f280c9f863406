"""`design`: a geo test to run, with no training."""

from collections.abc import Mapping
from fnmatch import fnmatch
from typing import Annotated, Any

import typer

from leverwise.cli import terminal
from leverwise.cli.options import ConfigFile, Out
from leverwise.errors import InputError, counted


def design(
    config: ConfigFile,
    lever: Annotated[
        str | None, typer.Option(metavar="X", help="By default, the one most worth a test.")
    ] = None,
    weeks: Annotated[
        int | None, typer.Option(metavar="N", help="Its length: 4 by default.")
    ] = None,
    out: Out = None,
) -> None:
    """Design a geo test, and write the limits that carry it out."""
    from leverwise.components.job import Project, Snapshot
    from leverwise.components.store import Store
    from leverwise.config.scenario import Scenario
    from leverwise.planning import design as designing
    from leverwise.report import sheets
    from leverwise.runtime import storage

    project = Project.at(config)
    snapshot = Snapshot.take(project, Scenario())
    settings = snapshot.config
    published = Store(project.home, settings.name).present()
    test = designing.design(
        snapshot.inputs, settings.budget, settings.model.seed, lever, weeks, published
    )

    folder = storage.absolute(out or f"{project.out}/design")
    tables = ("readouts", "limits", "limits_after", "cities")
    files = {f"{name}.csv": sheets.csv(getattr(test, name)) for name in tables}
    files = storage.under(folder, files | {"design.json": storage.json_bytes(test.summary)})
    for key, source in settings.sources().items():
        path = storage.absolute(source.path)
        overwrites = path == folder or any(file == path or fnmatch(file, path) for file in files)
        if source.path and overwrites:
            raise InputError(
                f"{terminal.short(path)} is the configuration's `{key}`, and the design would "
                "write over it. Choose another folder with --out."
            )
    storage.write_together(files)
    terminal.notes(snapshot.inputs.notes)
    terminal.say(*(f"warning: {warning}" for warning in test.summary["warnings"]))
    terminal.show(*_lines(test.summary, terminal.short(folder)))


def _lines(summary: Mapping[str, Any], folder: str) -> list[str]:
    noun, by_time = "month" if summary["period"] == "month" else "week", summary["by"] == "time"
    change = f"{summary['treated_change']:+,.2f} a {noun}"
    if by_time:
        change += " everywhere, with the other levers fixed."
    else:
        change += (
            f" in {counted(summary['treated'], 'city', 'cities')} drawn at random, and "
            f"{summary['control_change']:+,.2f} in {counted(summary['controls'], 'control')}. "
            f"See {folder}/cities.csv."
        )
    others = ", ".join(
        f"{row['detectable_return']:.3g} in {row['weeks']}" for row in summary["other_lengths"]
    )
    total = f" and `budget.total` to {summary['total']:.15g}" * by_time
    parts = {
        "Lever": f"{summary['lever']}, since {summary['reason']}.",
        "When": f"{counted(summary['weeks'], noun)}, {summary['start']} to {summary['end']}.",
        "Change": change,
        "Cost": f"It {'changes spend by' if by_time else 'moves'} {summary['moved']:,.2f} in all. "
        f"If returns diminish as a logarithm's do, that wastes about {summary['cost']:,.2f}.",
        "Detects": f"A return of {summary['detectable_return']:.3g} or more, in "
        f"{summary['outcome_name']} for each unit of spend, {summary['power']:.0%} of the time."
        + f" In other numbers of {noun}s: {others}."
        * bool(others),
        "To start": f"Add the row of {folder}/readouts.csv to your `readouts`. Set "
        f"`budget.limits` to {folder}/limits.csv{total}.",
        "To end": f"Plan one {noun} with {folder}/limits_after.csv"
        + " and your usual total" * by_time
        + ", then go back to your own limits. The result is read from markets.",
    }
    return [line for name, text in parts.items() for line in terminal.hanging(f"{name:10}", text)]
