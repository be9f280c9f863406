"""Money that is already spent, and so counts against the total and the rules."""

import pandas as pd

from leverwise.budget.reference import Reference
from leverwise.config.schema import Budget
from leverwise.errors import counted, listing
from leverwise.tables.horizon import period_of
from leverwise.tables.panel import Panel
from leverwise.tables.periods import DAY

MARKET = ["week", "city"]


def period_so_far(panel: Panel, budget: Budget) -> pd.DataFrame:
    """The reported rows that lie within the budget's fixed period; none if it has none."""
    period = period_of(budget, panel.schema.calendar)
    rows = panel.reported
    return rows[rows["week"].between(*period)] if period else rows[:0]


def stand_ins(panel: Panel, budget: Budget) -> pd.DataFrame:
    """For each past week of a fixed period that has no results: the newest rows that have."""
    calendar = panel.schema.calendar
    rows = panel.reported
    period = period_of(budget, calendar)
    if period is None:
        return rows[:0]
    weeks = calendar.span(rows["week"].min(), panel.week)[:-1].to_series(name="week")
    lacking = weeks[weeks.between(*period) & ~weeks.isin(rows["week"])].to_frame()
    newest = rows[rows["week"] == rows["week"].max()]
    return lacking.merge(newest.drop(columns="week"), how="cross")


def spending(
    panel: Panel, budget: Budget, plans: pd.DataFrame | None, reference: Reference
) -> tuple[pd.DataFrame, list[str]]:
    """What each city has spent in each past week.

    A week of a fixed period that the table lacks was paid for all the same. It counts at its
    published budgets, or else at the reference.

    Returns:
        Rows of `week, city`, the spend and `in_period`, and a warning if some were filled in.
    """
    schema = panel.schema
    calendar = schema.calendar
    rows = panel.paid[[*MARKET, *schema.spend_columns]]
    period = period_of(budget, calendar)
    if period is None:
        return rows.assign(in_period=False), []

    weeks = reference.weeks[reference.weeks.to_series().between(*period)]
    weeks = weeks[weeks < max(rows["week"].max() + DAY, panel.coming)]
    due = pd.MultiIndex.from_product([weeks, reference.cities], names=MARKET).to_frame(index=False)
    due = due[due["week"] > due["city"].map(rows.groupby("city")["week"].min())]
    missing = due.merge(rows[MARKET], how="left", indicator=True).query("_merge == 'left_only'")
    warnings = []
    if len(missing):
        filled = pd.DataFrame(reference.at(missing), missing.index, schema.spend_columns)
        if plans is not None:
            budgets = plans.pivot(index=MARKET, columns="lever", values="budget")
            budgets = budgets.reindex(
                pd.MultiIndex.from_frame(missing[MARKET]), columns=schema.levers
            )
            filled = filled.mask(budgets.notna().to_numpy(), budgets.to_numpy())
        rows = pd.concat([rows, missing[MARKET].join(filled)])
        absent = missing["week"].drop_duplicates().map(calendar.label)
        warnings.append(
            f"The table lacks {counted(len(missing), f'city-{calendar.noun}')} of the period "
            f"({listing(absent, 3)}). Its money is counted as it was planned, "
            f"{filled.to_numpy().sum():,.2f} in all. Add the rows, with zeros if nothing was spent."
        )
    return rows.assign(in_period=rows["week"].between(*period)), warnings
