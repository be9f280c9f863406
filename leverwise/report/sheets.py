"""A plan's tables as CSV, and as a workbook that can be edited and scored."""

import io
from typing import Any

import pandas as pd

from leverwise.planning.plan import MONEY, Plan

FIRST_DAY = pd.Timestamp("1899-12-30")  # a spreadsheet counts days from it
SHEET_ROWS = 2**20 - 1  # under the header


def csv(table: pd.DataFrame) -> bytes:
    return str(table.to_csv(index=False, lineterminator="\n", date_format="%Y-%m-%d")).encode()


def plan_csv(plan: Plan) -> bytes:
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
    return buffer.getvalue()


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
