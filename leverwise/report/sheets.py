"""A plan's tables as CSV."""

import pandas as pd

from leverwise.planning.allocation import Allocation
from leverwise.planning.result import MONEY, Plan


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
