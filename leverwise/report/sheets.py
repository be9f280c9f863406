"""A plan's tables as CSV, and as a workbook that can be edited and scored."""

import io
from typing import Any

import pandas as pd

from leverwise.planning.allocation import Allocation
from leverwise.planning.result import MONEY, Plan
from leverwise.report import timetable

FIRST_DAY = pd.Timestamp("1899-12-30")  # a spreadsheet counts days from it
SHEET_ROWS = 2**20 - 1  # under the header


def csv(table: pd.DataFrame) -> bytes:
    """In UTF-8, with ISO dates and the same line ends on every system."""
    return str(table.to_csv(index=False, lineterminator="\n", date_format="%Y-%m-%d")).encode()


def plan_csv(plan: Plan | Allocation) -> bytes:
    """Money is written to the plan's own precision, so the text adds up exactly."""
    form = f"{{:z.{plan.decimals}f}}".format
    money = {
        name: plan.cells[name].map(form, na_action="ignore") for name in MONEY if name in plan.cells
    }
    return csv(plan.cells.assign(**money))


def plan_workbook(plan: Plan) -> bytes:
    """A plan with more rows than a sheet holds goes on in the sheets "plan 2", "plan 3"..."""
    import xlsxwriter

    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        for i, first in enumerate(range(0, len(plan.cells), SHEET_ROWS)):
            cells = plan.cells.iloc[first : first + SHEET_ROWS]
            _add_sheet(book, f"plan {i + 1}" if i else "plan", cells, plan.decimals)
        if len(plan.summary.get("calendar", ())) > 1:
            _add_calendar(book, plan)
        if plan.pacing:
            _add_account(book, plan)
    return buffer.getvalue()


def _add_account(book: Any, plan: Plan) -> None:
    sheet = book.add_worksheet("period")
    for row, (title, value, _) in enumerate(timetable.account(plan.summary)):
        style = book.add_format({"num_format": "0%" if title.startswith("Chance") else "#,##0"})
        sheet.write_string(row, 0, title)
        sheet.write_number(row, 1, value, style)
    sheet.set_column(0, 1, 24)


def _add_calendar(book: Any, plan: Plan) -> None:
    """Booked budgets have a frame."""
    figures, booked = timetable.table(plan.summary)
    sheet = book.add_worksheet("calendar")
    money = {"num_format": "#,##0"}
    styles = [book.add_format(money), book.add_format(money | {"border": 2})]
    for column, name in enumerate(["period", *figures.columns]):
        sheet.write_string(0, column, name, book.add_format({"bold": True}))
    for row, (week, values) in enumerate(figures.iterrows(), start=1):
        sheet.write_string(row, 0, week)
        framed = [*booked.loc[week], *[False] * (figures.shape[1] - booked.shape[1])]
        for column, (value, frame) in enumerate(zip(values, framed), start=1):
            if pd.notna(value):
                sheet.write_number(row, column, value, styles[int(frame)])
    sheet.set_column(0, figures.shape[1], 15)
    sheet.freeze_panes(1, 1)


def _add_sheet(book: Any, title: str, cells: pd.DataFrame, decimals: int) -> None:
    """Names are written as strings, so none becomes a formula, a link or a number."""
    sheet = book.add_worksheet(title)
    dated = "week" in cells and cells["week"].dtype.kind == "M"
    money = {"num_format": "#,##0." + "0" * decimals}
    styles = dict.fromkeys(MONEY, money) | {
        "week": {"num_format": "yyyy-mm-dd" if dated else "0", "align": "left"},
        "budget": money | {"bg_color": "#FFF8E1"},  # the column to edit
    }
    for i, (name, values) in enumerate(cells.items()):
        text = values.dtype == object
        style = book.add_format(styles.get(name, {"num_format": "@" if text else "General"}))
        align = "left" if text or name == "week" else "right"
        sheet.write_string(0, i, name, book.add_format({"bold": True, "align": align}))
        sheet.set_column(i, i, min(values.str.len().max(), 40) + 6 if text else 15)
        write = sheet.write_string if text else sheet.write_number
        if name == "week" and dated:
            values = (values - FIRST_DAY).dt.days
        for row, value in enumerate(values.tolist(), start=1):
            write(row, i, value, style)
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(cells), cells.shape[1] - 1)
