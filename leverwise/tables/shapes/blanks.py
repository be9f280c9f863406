"""Blanks in a table of history: those that stand for none, and those that are faults."""

from dataclasses import replace

import numpy as np
import pandas as pd

from leverwise.config.tables import Layout
from leverwise.errors import counted, listing
from leverwise.tables import columns, spellings
from leverwise.tables.shapes.rows import CELL, Rows, by_cell
from leverwise.tables.shapes.summing import REPEATED
from leverwise.tables.table import Table

BLANK_SPEND = "Fill it in; or, if a blank always means no spend, set `blank_spend_is_zero: true`."


def settle_blanks(
    table: Table, rows: Rows, layout: Layout, headers: dict[str, str], last: pd.Timestamp | None
) -> Rows:
    """Make zero of what stands for zero, and refuse every other blank that history needs.

    Args:
        table: The cells of the rows.
        rows: With NaN for blanks, dashes and a spreadsheet's errors.
        layout: The table's keys in the configuration.
        headers: The table's column for each internal one.
        last: The last date with an outcome, where another table has the outcome.
    """
    frame = rows.frame.copy()
    rows = replace(rows, frame=frame)
    findings = table.findings
    for column in frame.filter(like="number_"):
        frame[column] = _context_number(table, headers[column], frame[column])
    needed = [column for column in headers if column not in (*rows.optional, "reported")]
    incomplete = [column for column in needed if frame[column].isna().any()]
    if rows.grain is None or not incomplete:
        for column in incomplete:
            columns.require(table, headers[column], frame[column].isna().to_numpy())
        return rows

    def make_zero(column: str, cells: pd.Series, what: str, said: list[str]) -> None:
        cells = cells & frame[column].isna()
        cells &= ~columns.matching(table, headers[column], spellings.ERROR)
        if cells.any():
            frame.loc[cells, column] = 0.0
            count = counted(cells.sum(), "cell")
            said.append(f"{table.name}, column {headers[column]!r}: {count} read as 0, {what}.")

    def anywhere(marks: pd.Series) -> pd.Series:
        cells = [frame[key] for key in CELL]
        return marks.groupby(cells, dropna=False, observed=True).transform("any")

    past = frame["week"] <= (last or frame["week"][frame["outcome"].notna()].max())
    for column in (column for column in incomplete if column in rows.amounts):
        dashes = columns.matching(table, headers[column], spellings.NOTHING)
        make_zero(column, past & dashes, "for a dash", findings.notes)
    reported = past & anywhere(frame[rows.results].notna().any(axis=1))
    is_export = _is_export(rows)
    for column in incomplete:
        is_spend = column in rows.spends
        if column in rows.exposures:  # `prices` warns of any that money was spent on
            frame.loc[reported & frame[column].isna(), column] = 0.0
        elif is_spend and layout.blank_spend_is_zero:
            # Without the outcome, a row may hold nothing else.
            make_zero(column, reported if last is None else past, "as is set", findings.notes)
        elif is_export and (is_spend or column == "outcome"):
            so_far = past & (frame["week"] <= frame["week"][reported].max())
            make_zero(column, so_far, "as an export's blanks are", findings.warnings)
        elif is_spend:
            early = _before_launch(frame, column)
            make_zero(column, reported & early, "before its launch", findings.notes)
        missing = frame[column].isna()
        broken = columns.matching(table, headers[column], spellings.ERROR)
        if not is_spend:  # one of a period's rows may hold it for all
            missing = ~anywhere(~missing) | (broken & is_export)
        remedy = BLANK_SPEND if is_spend else columns.FILL
        columns.require(table, headers[column], (reported & missing).to_numpy(), remedy)
        if (broken & ~reported).any():
            findings.notes.append(
                f"{table.place(int(np.argmax(broken & ~reported)))}, column {headers[column]!r}: "
                "a spreadsheet's error is read as a result that is not in yet."
            )
    silent = past & ~anywhere(frame[rows.results].notna().any(axis=1))
    if last is None and silent.any():
        findings.warnings.append(
            f"{silent.sum():,} past rows have neither spend nor an outcome, and count as missing: "
            f"{listing(sorted(set(frame['city'][silent].dropna())))}."
        )
    return rows


def _is_export(rows: Rows) -> bool:
    """Whether it is one platform's spend, or has fine rows with an outcome of their own each."""
    if "outcome" not in rows.frame:
        return len(rows.spends) == 1
    return bool(rows.parts) and (by_cell(rows.frame)["outcome"].nunique() > 1).mean() > 1 - REPEATED


def _context_number(table: Table, header: str, values: pd.Series) -> pd.Series:
    """It may have blanks. In a flag that is only marked when it is on, blanks and dashes are 0."""
    if values.notna().all():
        return values
    columns.require(table, header, columns.matching(table, header, spellings.ERROR))
    if set(values.dropna().unique()) == {1}:
        table.findings.notes.append(f"{table.name}, column {header!r}: a flag, whose blanks are 0.")
        return values.fillna(0.0)
    dashes = columns.matching(table, header, spellings.NOTHING)
    table.complain(dashes, header, "may mean 0 or unknown. Write 0, or leave it blank.")
    return values


def _before_launch(frame: pd.DataFrame, column: str) -> pd.Series:
    """Blanks that no figure precedes. One city's lone first blank is more likely a lost cell."""
    lever = frame.get("channel", pd.Series(0, frame.index))
    budgets = [lever, frame["city"]]
    dated = frame["week"].where(frame[column].notna())
    own = dated.groupby(budgets, observed=True).transform("min")
    anywhere = dated.groupby(lever, observed=True).transform("min")
    early = frame[column].isna() & ~(frame["week"] >= own)
    run = frame["week"].where(early).groupby(budgets, observed=True).transform("nunique")
    return early & ((run > 1) | (frame["week"] < anywhere)) & frame[column].notna().any()
