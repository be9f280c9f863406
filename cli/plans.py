"""Commands that plan without training: `plan` and `allocate`."""

from typing import Annotated, Any

import typer

from leverwise.cli import terminal
from leverwise.cli.forms import DateFormat, Decimal, Encoding, Sheet, named
from leverwise.cli.options import ConfigFile, Out


def _number(text: str) -> Any:
    return typer.Option(metavar="X", help=text)


def _file(text: str) -> Any:
    return typer.Option(metavar="FILE", help=text)


def plan(
    config: ConfigFile,
    total: Annotated[float | None, _number("Split this total.")] = None,
    target_return: Annotated[float | None, _number("Spend until one more unit returns X.")] = None,
    target_outcome: Annotated[float | None, _number("Spend the least that reaches X.")] = None,
    most_profit: Annotated[
        bool, typer.Option("--most-profit", help="Spend what leaves the most profit.")
    ] = False,
    average_return: Annotated[
        float | None, _number("Spend the most that returns X on average.")
    ] = None,
    unit_cost: Annotated[float | None, _number("Spend the most at X for each unit added.")] = None,
    score: Annotated[str | None, _file("Value this plan: city, lever, budget.")] = None,
    scenario: Annotated[str | None, _file("Ask this scenario, as the workbench wrote it.")] = None,
    out: Out = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    date_format: DateFormat = None,
) -> None:
    """Ask the champion a what-if, with no training."""
    from leverwise.report import painter

    painter.prepare()
    from leverwise.cli import summaries
    from leverwise.components.champion import ModelInUse
    from leverwise.components.job import Project, Reading
    from leverwise.config.loading import load_config, load_scenario
    from leverwise.config.scenario import Scenario
    from leverwise.report.outputs import plan_files
    from leverwise.runtime import storage

    flags = Scenario.asking(
        most_profit,
        total=total,
        target_return=target_return,
        target_outcome=target_outcome,
        average_return=average_return,
        unit_cost=unit_cost,
    )
    changes = load_scenario(scenario) if scenario else Scenario()
    project = Project.at(config)
    budgets = named(score, decimal, encoding, sheet, date_format) if score else None
    # The file to score may be the published plan, edited. Opening the project would put that back.
    reading = Reading.of(project, load_config(project.config) if score else project.open())
    champion = ModelInUse.of(project, reading, changes)
    reading.keep(project)
    result = champion.what_if(champion.model.answer(changes, flags, budgets))
    terminal.show(*summaries.of_plan(result.summary))  # it need not wait for the report's charts
    folder = storage.absolute(out or f"{project.out}/what_if")
    files = plan_files(result, champion.model.inputs.evidence.readouts)
    storage.write_together(storage.under(folder, files))
    terminal.show(f"Report: {terminal.short(folder)}/report.html")


def allocate(
    curves: Annotated[str, typer.Argument(metavar="CURVES", help="city, lever, spend, outcome.")],
    total: Annotated[float, _number("The total to split.")],
    limits: Annotated[str | None, _file("city, lever, floor, ceiling.")] = None,
    reference: Annotated[str | None, _file("A plan to compare with: city, lever, spend.")] = None,
    out: Annotated[str, typer.Option(metavar="DIR", help="Where to write.")] = "allocation",
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Split a total over response curves from any other model."""
    from leverwise.cli import summaries
    from leverwise.planning import allocation
    from leverwise.report.outputs import allocation_files
    from leverwise.runtime import storage
    from leverwise.tables.table import Findings

    paths = {"curves": curves, "limits": limits, "reference": reference}
    findings = Findings()
    sources = {name: named(path, decimal, encoding, sheet) for name, path in paths.items() if path}
    result = allocation.allocate(sources, total, findings)
    storage.write_together(storage.under(storage.absolute(out), allocation_files(result)))
    terminal.notes(findings.notes)
    terminal.show(*summaries.of_allocation(result.summary), f"Plan: {out}/plan.csv")
