"""Budgets that a person made, laid over the planned cells."""

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits
from leverwise.config.tables import Frame, Source
from leverwise.errors import InputError, listing
from leverwise.tables.cells import read_allocation
from leverwise.tables.panel import Panel
from leverwise.tables.table import Findings


def read_budgets(
    table: Source | pd.DataFrame, limits: Limits, panel: Panel, excluded: list[str]
) -> Floats:
    """A budget for every cell of the `limits`, as (markets, levers).

    Args:
        table: A file or a frame of `city, lever, budget`, and `week` if there are several.
        limits: The plan's.
        panel: The history.
        excluded: The names in `markets.exclude`.
    """
    source = table if isinstance(table, Source) else Frame(path="score")
    frame = None if isinstance(table, Source) else table
    findings = Findings(excluded=excluded)
    amounts = ["budget", "spend"]
    spend = read_allocation(source, limits.index, limits.levers, amounts, findings, frame, panel)
    missing = np.flatnonzero(np.isnan(spend))
    if len(missing):
        raise InputError(
            f"{source.name} has no row for "
            f"{listing(dict.fromkeys(map(limits.cell_name, missing)))}. "
            "Give every cell a budget, with 0 for none."
        )
    # A national buy is shared out in whole units, as its limits are.
    shared = limits.buys.split(limits.buys.summed(spend), limits.decimals).reshape(spend.shape)
    return np.where(np.isin(limits.levers, [*limits.national]), shared, spend)
