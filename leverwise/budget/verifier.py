"""The last check on any plan, before anyone sees it.

It reads the limits as plain data, and adds the budgets up for itself. So it shares no code with the
programs, the projection or the rounding whose work it checks.
"""

import math

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits
from leverwise.errors import LeverwiseError, listing

# An exact share, or two sums that meet at the very end of their range, may have no solution in
# whole cents. A row is then kept to within so many.
LOOSE_CENTS = 3.5


def verify(spend: Floats, limits: Limits) -> None:
    """Raise unless the budgets `spend` (markets, levers) keep the total and every limit."""
    broken = breaches(spend, limits, LOOSE_CENTS)
    if broken:
        raise LeverwiseError(
            f"The plan that was found breaks {listing(broken)}, so it is not given out. This is a "
            "fault in Leverwise, and not in your limits. Please report it."
        )


def verify_campaigns(budgets: Floats, spend: Floats, limits: Limits) -> None:
    """Raise unless the campaigns' `budgets` add up to the levers' `spend`, and keep their limits.

    A lever's budget that was made by hand may itself leave them no way to keep those.
    """
    assert limits.campaigns is not None
    rows = limits.campaigns.assign(budget=budgets)
    sums = rows.groupby("buy")[["budget", "least", "most"]].transform("sum")
    whole = _budgets(spend, limits)["amount"].to_numpy()[rows["buy"]]
    slack = 10.0**-limits.decimals * (1 + 1e-6) + 1e-12 * np.abs(whole)
    is_outside = (rows["budget"].clip(rows["least"], rows["most"]) - budgets).abs() > slack
    is_possible = (sums["least"] <= whole) & (whole <= sums["most"])
    is_broken = ~((sums["budget"] - whole).abs() <= slack / 2) | (is_outside & is_possible)
    if is_broken.any():
        raise LeverwiseError(
            f"The campaigns of {listing(rows['lever'][is_broken].unique())} break their sum or a "
            "limit, so the plan is not given out. This is a fault in Leverwise. Please report it."
        )


def breaches(spend: Floats, limits: Limits, row_cents: float = 0.5) -> list[str]:
    """The limits that some budgets break, by name.

    Args:
        spend: The budgets, as (markets, levers).
        limits: Those to keep.
        row_cents: By how many cents a sum over several budgets may miss. The total and each single
            budget have half of one.
    """
    if not np.isfinite(spend).all():
        return ["the rule that every budget is a number"]
    cents = 10.0**-limits.decimals
    noise = 1e-15 * float(np.abs(spend).sum())  # of binary fractions
    flat = spend.ravel()
    broken = []
    if abs(math.fsum(flat) - limits.total) > cents / 2 + noise:
        broken.append("the total")
    for row in limits.rows:
        amount = float(np.dot(row.weights, flat[row.cells]))
        if max(row.lower - amount, amount - row.upper) > row_cents * cents + noise:
            broken.append(row.name)

    budgets = _budgets(spend, limits)
    amount = budgets["amount"]
    slack = cents / 2 + noise
    faults = {
        "the floor of": amount < budgets["floor"] - slack,
        "the ceiling of": amount > budgets["ceiling"] + slack,
        "the rule that spend is not below zero for": (amount < -slack)
        & ~budgets["lever"].isin(limits.signed),
    }
    if limits.steps is not None:
        in_time = budgets.sort_values("week", kind="stable")
        step = in_time.groupby(["city", "lever"])["amount"].diff().abs().sort_index()
        faults["the largest step of"] = step > limits.steps + row_cents * cents + noise
    if limits.min_buy is not None and limits.round_to is not None:
        is_short = (amount.abs() > slack) & (amount < limits.min_buy - slack)
        faults["the minimum buy of"] = is_short & (limits.min_buy > 0)
        lot = np.where(limits.round_to > 0, limits.round_to, np.nan)
        faults["the round amount of"] = (amount - (amount / lot).round() * lot).abs() > slack
    for words, is_broken in faults.items():
        cells = budgets["cell"][is_broken]
        broken += [f"{words} {limits.cell_name(cell, dated=True)}" for cell in cells]
    return list(dict.fromkeys(broken))


def _budgets(spend: Floats, limits: Limits) -> pd.DataFrame:
    """A row for each budget that can be chosen, with a national buy's cities added together."""
    cells = limits.table(amount=spend, floor=limits.floor, ceiling=limits.ceiling)
    cells = cells.reset_index(names="cell")
    if not limits.national:
        return cells
    cells.loc[cells["lever"].isin(limits.national), "city"] = ""
    sums = {"cell": "min", "amount": "sum", "floor": "sum", "ceiling": "sum"}
    return cells.groupby(["week", "city", "lever"], sort=False, as_index=False).agg(sums)
