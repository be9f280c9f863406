"""Commands that only read tables: `check` and `readout`."""

from typing import Annotated

import typer

from leverwise.cli import terminal
from leverwise.cli.forms import DateFormat, Decimal, Encoding, Sheet, named
from leverwise.cli.options import AsJson, ConfigFile
from leverwise.errors import InputError

Table = Annotated[str, typer.Argument(metavar="FILE", help="CSV, TSV, Parquet or xlsx.")]


def check(config: ConfigFile, as_json: AsJson = False) -> None:
    """Validate the tables and limits, and say what was understood."""
    from leverwise.cli import summaries
    from leverwise.components.job import Project, Reading, Snapshot
    from leverwise.inputs import reading
    from leverwise.runtime import storage

    project = Project.at(config)
    snapshot = Snapshot.of(project, Reading.of(project, project.open(), to_plan=False))
    terminal.notes(snapshot.inputs.notes)
    if snapshot.decision:
        terminal.notes([f"Plans are made within {snapshot.decision}."])
    found = reading.check(snapshot.inputs, snapshot.config)
    terminal.show(*([storage.to_json(found)] if as_json else summaries.of_check(found)))


def readout(
    file: Table,
    covariates: Annotated[
        str, typer.Option(metavar="A,B", help="Columns known before the experiment.")
    ] = "",
    control: Annotated[
        str | None, typer.Option(metavar="ARM", help="The control, among named arms.")
    ] = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    date_format: DateFormat = None,
) -> None:
    """Print each experiment's effect and return, as CSV."""
    from leverwise.experiments.readout import read_out, summarised
    from leverwise.report import sheets
    from leverwise.tables.table import Findings
    from leverwise.tables.trials import read_units

    names, findings = [name.strip() for name in covariates.split(",") if name.strip()], Findings()
    source = named(file, decimal, encoding, sheet, date_format)
    units = read_units(source, names, findings, control=control)
    findings.raise_problems()
    if units.empty:
        raise InputError(f"{file} has a header and no rows. Add a row for each unit.")
    measured, warnings = read_out(units, names)
    terminal.notes(findings.notes)
    terminal.say(*(f"warning: {warning}" for warning in findings.warnings + warnings))
    terminal.show(sheets.csv(summarised(measured)).decode().rstrip("\n"))
