"""A plan as a workbook that a director can forward, and that can be edited and scored.

It opens on its summary. Its first sheet is still `plan`, which programs read and `--score` takes.
Every name is written as a string, so none becomes a formula, a link or a number.
"""

import io
import math
import re
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import pandas as pd

from leverwise.budget.rules import subject
from leverwise.config.scenario import Rule, Scenario
from leverwise.planning.result import Plan
from leverwise.report import headline, timetable, trust, words
from leverwise.report.grid import Grid
from leverwise.report.palette import PALETTE
from leverwise.report.units import Units

FIRST_DAY = pd.Timestamp("1899-12-30")  # a spreadsheet counts days from it
SHEET_ROWS = 2**20 - 1  # under the header
LONGEST_TITLE = 31
MOST_PLATFORMS = 60  # any more share one sheet
HEADER = {
    "bold": True,
    "font_color": PALETTE["paper"].light,
    "bg_color": PALETTE["ink"].light,
    "text_wrap": True,
    "valign": "vcenter",
}
EDITABLE = "#FFF8E1"
RETURN = "0.00#"


class Column(NamedTuple):
    """How one column of a table is shown."""

    title: str
    form: str = "@"  # its number format
    width: int = 15


class Book:
    """A workbook, which makes each style once."""

    def __init__(self, workbook: Any) -> None:
        self.workbook = workbook
        self.style = cache(lambda **properties: workbook.add_format(properties))

    def sheet(self, title: str) -> Any:
        """A new one, under as much of the `title` as a spreadsheet allows."""
        title = re.sub(r"[\[\]:*?/\\']", " ", title).strip()[:LONGEST_TITLE].strip() or "Sheet"
        taken = {sheet.name.casefold() for sheet in self.workbook.worksheets()} | {"history"}
        numbered = (f"{title[: LONGEST_TITLE - 4]} {n}" for n in range(2, len(taken) + 2))
        sheet = self.workbook.add_worksheet(
            next(name for name in (title, *numbered) if name.casefold() not in taken)
        )
        sheet.set_landscape()
        sheet.fit_to_pages(1, 0)
        return sheet

    def table(
        self,
        sheet: Any,
        rows: pd.DataFrame,
        columns: Mapping[str, Column],
        top: int = 0,
        keeps_names: bool = False,
    ) -> None:
        """Some `columns` of the `rows`, under a header in the row `top`.

        If it `keeps_names`, a header's value is its column's name, which programs read, and its
        number format shows people the title.
        """
        for place, (name, column) in enumerate(columns.items()):
            values = rows[name]
            is_text = column.form == "@"
            is_date = values.dtype.kind == "M"
            align = "left" if is_text or is_date else "right"
            shown = ';;;"{}"'.format(column.title.replace('"', "")) if keeps_names else "@"
            header = self.style(**HEADER, align=align, num_format=shown)
            sheet.write_string(top, place, name if keeps_names else column.title, header)
            sheet.set_column(place, place, column.width)
            fill = {"bg_color": EDITABLE} if keeps_names and name == "budget" else {}
            style = self.style(num_format=column.form, align=align, **fill)
            write = sheet.write_string if is_text else sheet.write_number
            values = (values - FIRST_DAY).dt.days if is_date else values
            for row, value in enumerate(values.tolist(), start=top + 1):
                if is_text or math.isfinite(value):
                    write(row, place, value, style)
        sheet.set_row(top, 32)


def plan_workbook(plan: Plan, scenario: Scenario | None = None) -> bytes:
    """`scenario` is what was asked, for a plan that has no settings of its own to say so."""
    import xlsxwriter

    buffer = io.BytesIO()
    grid = Grid.of(plan)
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as workbook:
        book = Book(workbook)
        _add_budgets(book, plan, grid)
        _add_summary(book, plan, grid, scenario)
        for span in (span for span in ("quarter", "month") if span in grid.spans):
            _add_sums(book, plan, grid, span)
        if len(plan.summary["calendar"]) > 1:
            _add_calendar(book, plan, grid)
        if plan.campaigns is not None:
            _add_platforms(book, plan)
            _add_campaigns(book, plan, plan.campaigns)
    return buffer.getvalue()


def _money(symbol: str, decimals: int = 0, signed: bool = False) -> str:
    """A number format."""
    figure = (
        (f'"{symbol}"' if symbol else "") + "#,##0" + ("." + "0" * decimals if decimals else "")
    )
    return f"+{figure};-{figure};{figure}" if signed else figure


def _sums_form(plan: Plan, signed: bool = False) -> str:
    """Whole units, unless the plan's money is so small that it has more places than cents."""
    decimals = plan.decimals if plan.decimals > 2 else 0
    return _money(Units.of(plan.summary).symbol, decimals, signed)


def _week(plan: Plan) -> Column:
    forms = {"week": "d mmm yyyy", "month": "mmm yyyy", "numbered": "0"}
    return Column(words.noun(plan.summary).capitalize(), forms[plan.facts.period], 13)


def _add_budgets(book: Book, plan: Plan, grid: Grid) -> None:
    """A plan with more rows than a sheet holds goes on in the sheets "plan 2", "plan 3"..."""
    money = _money(Units.of(plan.summary).symbol, plan.decimals)
    columns = {
        "week": _week(plan),
        "city": Column("City", width=20),
        "lever": Column("Lever", width=20),
        "reference": Column("Usual spend", money),
        "budget": Column("Budget", money),
        "floor": Column("Lowest allowed", money),
        "ceiling": Column("Highest allowed", money),
        "iob": Column("Marginal ROI", RETURN, 11),
        "iob_low": Column("90% interval, from", RETURN, 13),
        "iob_high": Column("90% interval, to", RETURN, 13),
        "iob_now": Column(f"ROI within the {words.noun(plan.summary)}", RETURN, 13),
        "nudge": Column("Random test change", money, 13),
        "reason": Column("Why", width=110),
    }
    planned = grid.rows[grid.rows["state"] != "spent"]
    cells = plan.cells.assign(reason=(planned["move"] + planned["reason"]).to_numpy())
    for first in range(0, len(cells), SHEET_ROWS):
        sheet = book.sheet("plan")
        rows = cells.iloc[first : first + SHEET_ROWS]
        book.table(sheet, rows, columns, keeps_names=True)
        sheet.freeze_panes(1, 0)
        sheet.autofilter(0, 0, len(rows), len(columns) - 1)


def _add_summary(book: Book, plan: Plan, grid: Grid, scenario: Scenario | None) -> None:
    summary = plan.summary
    units = Units.of(summary)
    sheet = book.sheet("Summary")
    sheet.activate()
    sheet.hide_gridlines(2)
    sheet.write_string(0, 0, headline.action(summary, plan.cells), book.style(bold=True, size=16))
    currency = summary["display"]["currency"]
    said = f"Plan for {words.period(summary)}." + (f" Money is in {currency}." if currency else "")
    sheet.write_string(1, 0, said, book.style(font_color=PALETTE["soft"].light))

    figures = _figures(plan)
    for place, title in enumerate(["Figure", "Estimate", "90% interval, from", "to"]):
        sheet.write_string(
            3, place, title, book.style(**HEADER, align="right" if place else "left")
        )
    for row, (title, form, *values) in enumerate(figures, start=4):
        sheet.write_string(row, 0, title)
        for place, value in enumerate(values, start=1):
            if value is not None and math.isfinite(value):
                sheet.write_number(row, place, value, book.style(num_format=form))

    top = len(figures) + 5
    totals = grid.sums(["lever"], None)[1]
    levers = _with_total(totals.assign(change=totals["budget"] - totals["reference"]), units)
    columns = {
        "name": Column("Lever", width=46),
        "budget": Column(
            "Budget, with what is spent" if summary["spent"] else "Budget", _sums_form(plan), 18
        ),
        "reference": Column("Usual spend", _sums_form(plan), 18),
        "change": Column("Change", _sums_form(plan, signed=True), 18),
    }
    book.table(sheet, levers, columns, top)

    row = top + len(levers) + 2
    judged = trust.trust(summary)
    notes = {
        "What was asked": _asked(summary, scenario),
        "How far to trust it": [judged.verdict, words.backing(summary), *judged.doubts],
        "Things to know": [*trust.alerts(summary), *summary["warnings"]],
        "Usual spend": [words.reference(summary)],
    }
    for title, lines in ((title, lines) for title, lines in notes.items() if lines):
        sheet.write_string(row, 0, title, book.style(bold=True))
        for line in lines:
            row += 1
            wrapped = book.style(text_wrap=True, valign="top")
            sheet.merge_range(row, 0, row, 3, "", wrapped)
            sheet.write_string(row, 0, units.labelled(line).replace("`", ""), wrapped)
            sheet.set_row(row, 15 * (1 + len(line) // 100))
        row += 2


def _figures(plan: Plan) -> list[tuple[Any, ...]]:
    """Rows of a title, a number format, an estimate and perhaps its interval."""
    summary = plan.summary
    units = Units.of(summary)
    money = _sums_form(plan)
    own = _money(units.own_symbol)

    def estimate(name: str) -> list[float]:
        return [summary[name + end] for end in ("", "_low", "_high")]

    rows: list[tuple[Any, ...]] = [("Spend", money, summary["total"])]
    if summary.get("status") != "held":
        if summary["profit"] is not None:
            rows.append(("Change in profit", _sums_form(plan, True), *estimate("profit_gain")))
            rows.append(("Profit, later effects included", money, summary["whole_profit"]))
        gain = _money(units.outcome_symbol, signed=True)
        rows.append((f"Change in {words.outcome_name(summary)}", gain, *estimate("gain")))
    name = units.label(summary["own_outcome_name"])
    rows.append((f"Forecast of {name}", own, *estimate("own_outcome")))
    rows.append(("Average ROI", RETURN, summary["average_return"]))
    rows.append(("Marginal ROI", RETURN, summary["marginal_return"]))
    if plan.pacing:
        for title, value, written in timetable.account(summary):
            is_money = title in ("Agreed", "Spent", "Still planned")
            rows.append((title, "0%" if "%" in written else money if is_money else own, value))
    elif summary["goal"] is not None:
        rows.append(("Goal", own, summary["goal"]))
        rows.append(("Chance of the goal", "0%", summary["goal_probability"]))
    return rows


def _asked(summary: Mapping[str, Any], scenario: Scenario | None) -> list[str]:
    units = Units.of(summary)
    keys = summary.get("budget") or (scenario or Scenario()).model_dump()
    figure = keys["figure"]
    questions = {
        "total": f"The best split of {units.money(summary['total'] + summary['spent'])}.",
        "most_profit": "The spend that makes the most profit.",
        "target_outcome": f"The least spend that reaches {units.own(figure)}.",
        "average_return": f"The most spend that keeps an average ROI of {figure}.",
        "target_return": f"The spend at which the marginal ROI falls to {figure}.",
        "unit_cost": f"The most spend at which each extra result costs {units.money(figure)}.",
    }
    rules = [Rule(**rule) for rule in keys["rules"] if rule["bound"] != "none"]
    return [
        questions[keys["question"]],
        *(f"{subject(r, summary['period'])}: {r.bound} {units.money(r.amount)}." for r in rules),
        *filter(
            None, [words.within(summary), words.status(summary) if "status" in summary else ""]
        ),
    ]


def _with_total(sums: pd.DataFrame, units: Units) -> pd.DataFrame:
    """With a last row for all, and each row's `name`."""
    names = [*map(units.label, sums.index), "Total"]
    return pd.concat([sums, sums.sum().to_frame().T]).assign(name=names)


def _add_sums(book: Book, plan: Plan, grid: Grid, span: str) -> None:
    """Each lever and then each city, by month or by quarter."""
    units = Units.of(plan.summary)
    sheet = book.sheet(f"By {span}")
    top = 0
    for by in ["lever", "city"] if grid.rows["city"].nunique() > 1 else ["lever"]:
        spans, totals = grid.sums([by], span)
        rows = _with_total(totals.join(spans), units)
        columns = {"name": Column(by.capitalize(), width=26)}
        columns |= {name: Column(name, _sums_form(plan), 13) for name in spans}
        columns["budget"] = Column("Total", _sums_form(plan))
        columns["reference"] = Column("Usual spend", _sums_form(plan))
        book.table(sheet, rows, columns, top)
        top += len(rows) + 2
    notes = ["A week counts in the month in which it starts."] if grid.period == "week" else []
    notes += ["Past weeks are as they were spent."] if plan.facts.spent else []
    sheet.write_string(top, 0, " ".join(notes))
    sheet.freeze_panes(0, 1)


def _add_calendar(book: Book, plan: Plan, grid: Grid) -> None:
    """Each week's budgets by lever, and its forecast."""
    units = Units.of(plan.summary)
    figures, booked = timetable.table(plan.summary)
    levers = [*booked.columns]
    outcome = _money(units.outcome_symbol)
    forecast = {
        "total": Column("Total", _sums_form(plan)),
        "outcome": Column(f"Forecast of {words.outcome_name(plan.summary)}", outcome, 20),
        "outcome_low": Column("90% interval, from", outcome),
        "outcome_high": Column("90% interval, to", outcome),
        "booked": Column("Of which booked", _sums_form(plan)),
    }
    # A lever may have the name of one of those columns.
    names = [f"{lever} " if lever in ("period", *forecast) else lever for lever in levers]
    rows = figures.set_axis([*names, *figures.columns[len(levers) :]], axis=1)
    cells = plan.cells
    planned = grid.rows[grid.rows["state"] != "spent"]
    committed = cells.assign(own=planned["committed"].to_numpy()).groupby("week")["own"]
    rows = rows.assign(period=committed.sum().index, booked=committed.sum().to_numpy())
    columns = {"period": _week(plan)}
    for name, lever in zip(names, levers):
        columns[name] = Column(units.label(lever), _sums_form(plan))
    sheet = book.sheet("calendar")
    book.table(sheet, rows, columns | forecast, keeps_names=True)
    sheet.freeze_panes(1, 1)


def _add_platforms(book: Book, plan: Plan) -> None:
    """How far each platform's own figures are believed, and how far they overstate."""
    units = Units.of(plan.summary)
    rows = pd.DataFrame(words.platforms(plan.summary))
    columns = {
        "lever": Column("Platform", width=24),
        "campaigns": Column("Campaigns", "0", 12),
        "moved": Column("Moved among them", _sums_form(plan)),
        "gain": Column("Gain from that", _money(units.outcome_symbol, signed=True)),
        "trust": Column("Differences believed", "0%"),
    }
    if plan.past:
        columns |= {
            "reported_return": Column("Its own figure for each unit spent", RETURN, 18),
            "average_return": Column("True average ROI", RETURN),
            "exaggeration": Column("Times overstated", RETURN),
            "exaggeration_low": Column("90% interval, from", RETURN),
            "exaggeration_high": Column("90% interval, to (blank: no end)", RETURN, 18),
        }
    if len(rows):
        book.table(
            book.sheet("Platforms"), rows.assign(lever=rows["lever"].map(units.label)), columns
        )


def _add_campaigns(book: Book, plan: Plan, campaigns: pd.DataFrame) -> None:
    """A sheet for each lever's campaigns, with what its own screens ask for."""
    summary = plan.summary
    units = Units.of(summary)
    money = _money(units.symbol, plan.decimals)
    noun = words.noun(summary)
    levers = [*campaigns["lever"].unique()]
    groups = [[lever] for lever in levers] if len(levers) <= MOST_PLATFORMS else [[*levers]]
    for group in groups:
        rows = campaigns[campaigns["lever"].isin(group)]
        rows = rows.assign(city=rows["city"].map(units.label), change=rows.budget - rows.reference)
        rows = rows.sort_values(["week", "budget"], ascending=[True, False], kind="stable")
        columns = {"week": _week(plan), "campaign": Column("Campaign", width=34)}
        if len(group) > 1:
            columns["lever"] = Column("Platform", width=20)
        if summary["cities"] > 1:
            columns["city"] = Column("Market", width=18)
        columns["budget"] = Column(f"Budget for the {noun}", money)
        columns["daily"] = Column("Daily budget", money)
        if (rows["rate"] != 1).any():
            local = _money("", plan.decimals)
            columns["currency"] = Column("Billed in", width=9)
            columns["local_budget"] = Column(f"For the {noun}, as billed", local)
            columns["local_daily"] = Column("Daily, as billed", local)
        columns["change"] = Column("Against usual", _money(units.symbol, plan.decimals, True))
        columns["iob"] = Column("Marginal ROI", RETURN, 11)
        columns["reported_return"] = Column("Platform's own figure", RETURN, 13)
        columns["reason"] = Column("Why", width=100)
        sheet = book.sheet(units.label(group[0]) if len(group) == 1 else "Campaigns")
        book.table(sheet, rows, columns)
        sheet.freeze_panes(1, 2)
        sheet.autofilter(0, 0, len(rows), len(columns) - 1)
