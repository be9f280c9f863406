"""A national buy is one budget: each city's cell holds a fixed share of it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits, Row

PLAY = 2.5  # units of the last decimal place: whole cents can keep proportions no more exactly


def split(amounts: Floats, shares: Floats, index: pd.DataFrame, decimals: int) -> Floats:
    """Each market's share of its week's amount, in whole units that add up to it."""
    parts = np.zeros(len(index))
    for at in index.groupby("week").indices.values():
        running = np.rint(amounts[at] * np.cumsum(shares[at]) * 10.0**decimals)
        parts[at] = np.diff(running, prepend=0)
    return parts / 10.0**decimals


def tied(limits: Limits, national: dict[str, Floats], decimals: int) -> Limits:
    """With rows that hold each city's part of a buy in proportion to the largest city's."""
    rows, width, play = list(limits.rows), len(limits.levers), PLAY * 10.0**-decimals
    for lever, shares in national.items():
        column, name = limits.levers.index(lever), f"the national buy {lever!r}"
        for at in limits.index.groupby("week").indices.values():
            anchor = int(at[np.argmax(shares[at])])
            for i in at[at != anchor].tolist():
                cells = [i * width + column, anchor * width + column]
                weights = [1.0, -float(shares[i] / shares[anchor])]
                rows.append(Row(name, cells, weights, -play, play, tie=True))
    return replace(limits, rows=rows, national=national)
