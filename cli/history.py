"""Commands that ask about the past: `returns`, `bridge` and `audit`."""

from typing import TYPE_CHECKING, Annotated

import typer

from leverwise.cli import terminal
from leverwise.cli.options import AsJson, ConfigFile
from leverwise.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from leverwise.planning.history import History

Cities = Annotated[
    list[str] | None, typer.Option("--city", metavar="NAME", help="Only this city. Repeatable.")
]
PERIOD = "As 2025, 2025Q1, 2025-03 or 2025-01-06..2025-03-30."


def returns(
    config: ConfigFile,
    by: Annotated[
        str | None, typer.Option(metavar="PERIOD", help="month, quarter or year.")
    ] = None,
    cities: Cities = None,
    as_json: AsJson = False,
) -> None:
    """Say what each lever's past spend returned."""
    history = _history(config).of_cities(cities)
    table = history.returns(by)
    platforms = table.filter(regex="^(reported_return|exaggeration)")
    _show(table if as_json else table.drop(columns=platforms.columns), "contribution", as_json)
    if by and not as_json:
        first, last = history.span
        terminal.show(
            f"Only the model's history counts, from {first:%Y-%m-%d} to {last:%Y-%m-%d}.",
            "The newest periods lack the effects that are still to come.",
        )
    if len(platforms.columns) and not as_json:
        terminal.show("")
        _show(
            table[["lever"]].join(platforms).dropna(subset="reported_return"), "exaggeration", False
        )


def bridge(
    config: ConfigFile,
    before: Annotated[str, typer.Argument(metavar="BEFORE", help=PERIOD)],
    after: Annotated[str, typer.Argument(metavar="AFTER", help="Likewise.")],
    cities: Cities = None,
    as_json: AsJson = False,
) -> None:
    """Say why the outcome changed between two periods, by driver."""
    from leverwise.report.words import amount

    table = _history(config).of_cities(cities).bridge(before, after)
    _show(table, "change", as_json)
    if not as_json:
        ends = (amount(table[period].sum()) for period in ("before", "after"))
        terminal.show("", "The outcome went from {} to {}.".format(*ends))
        if (table["kind"] == "length").any():
            terminal.show("Each change is against the first period, scaled to the second's length.")


def audit(config: ConfigFile, as_json: AsJson = False) -> None:
    """Find out which levers these data can measure. It fits the model eleven times."""
    from leverwise.components.job import Project, Snapshot
    from leverwise.config.scenario import Scenario
    from leverwise.evaluation import audit as auditing
    from leverwise.report.words import amount
    from leverwise.runtime import storage

    snapshot = Snapshot.take(Project.at(config), Scenario())
    counts = (f"Fitted {done + 1} of {auditing.FITS}." for done in range(auditing.FITS))
    found = auditing.audit(snapshot.inputs, snapshot.config, lambda: terminal.say(next(counts)))
    if as_json:
        terminal.show(storage.to_json(vars(found) | {"levers": found.levers.to_dict("records")}))
        return

    def estimate(*figures: float) -> str:
        return "{} (90% interval {} to {})".format(*map(amount, figures))

    for row in found.levers.itertuples():
        figures = row.marginal_return, row.marginal_return_low, row.marginal_return_high
        terminal.show(f"{row.lever}: one more unit returns {estimate(*figures)}.")
        terminal.show(*terminal.hanging("  ", f"{row.verdict} {row.help}".strip()))
    terminal.show(f"A placebo, which does nothing, gets {estimate(*found.placebo.values())}.")
    terminal.show(*(f"warning: {warning}" for warning in found.warnings))


def _history(config: str) -> "History":
    """By the champion, or else by the newest model of these columns."""
    from leverwise.components.champion import registered
    from leverwise.components.job import Project, Snapshot
    from leverwise.config.scenario import Scenario
    from leverwise.model_registry.registry import Registry

    project = Project.at(config)
    snapshot = Snapshot.take(project, Scenario())
    schema = snapshot.inputs.panel.schema
    registry = Registry(snapshot.config.name, project.home)
    version = registry.champion_for(schema)
    if version is None:
        fitting = [version for version in registry.versions() if version.fits(schema)]
        if not fitting:
            raise InputError("There is no model of these columns yet. `leverwise run` makes one.")
        version = max(fitting, key=lambda version: version.version)
        terminal.say(f"warning: These figures are of version {version.version}, not a champion.")
    return registered(registry, version, snapshot.inputs, snapshot.config).history


def _show(table: "pd.DataFrame", estimate: str, as_json: bool) -> None:
    """With the two ends of the column `estimate` as one interval."""
    from leverwise.report.words import amount
    from leverwise.runtime import storage

    if as_json:
        terminal.show(storage.to_json({"rows": table.to_dict("records")}))
        return
    numbers = table.select_dtypes("number").map(amount)
    low = f"{estimate}_low"
    numbers[low] += " to " + numbers.pop(f"{estimate}_high")
    text = table.select_dtypes(exclude="number").join(numbers.rename(columns={low: "90% interval"}))
    header = tuple(name.replace("_", " ") for name in text.columns)
    right = tuple(range(text.shape[1] - numbers.shape[1], text.shape[1]))
    terminal.show(*terminal.table([header, *text.itertuples(index=False)], right=right))
