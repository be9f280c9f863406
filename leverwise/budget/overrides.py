"""The limits table, laid over the planned cells."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.tables.cells import FIGURES


class Given(NamedTuple):
    """What some rows say of each cell, as (markets, levers), with NaN where they say nothing."""

    floor: Floats
    ceiling: Floats
    min_buy: Floats
    round_to: Floats


def of_levers(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that name no campaign."""
    return table[table["campaign"].isna()] if "campaign" in table else table


def layers(
    table: pd.DataFrame | None, index: pd.DataFrame, levers: list[str], national: list[str]
) -> list[Given]:
    """The undated rows, then the dated ones from the longest to the shortest.

    Each layer overrides those before it. A national buy's figure is repeated in each of its cells.
    """
    blank = np.full((len(FIGURES), len(index), len(levers)), np.nan)
    if table is None:
        return [Given(*blank)]
    table = of_levers(table).reindex(columns=["city", "lever", "start", "end", *FIGURES])
    table = table.astype({"start": "datetime64[ns]", "end": "datetime64[ns]"})
    markets = index.reindex(columns=["week", "city"]).reset_index(drop=True)
    markets = markets.astype({"week": "datetime64[ns]"}).reset_index(names="market")
    bought = table["lever"].isin(national)
    everywhere = table[bought].drop(columns="city").merge(markets, how="cross")
    cells = pd.concat(
        [table[~bought].merge(markets), everywhere] if national else [table.merge(markets)]
    )
    cells = cells[~(cells["week"] < cells["start"]) & ~(cells["week"] > cells["end"])]

    # A row with one open end is longer than any with two, and of two such the later start wins.
    far = pd.Timedelta(days=36_500)
    middle = markets["week"].min()
    length = cells["end"].fillna(middle + far) - cells["start"].fillna(middle - far)
    dated = cells["start"].notna() | cells["end"].notna()
    cells = cells.assign(dated=dated, length=length)
    cells = cells.sort_values(["length", "start"], ascending=[False, True], kind="stable")
    depth = cells.groupby(["market", "lever"])["dated"].cumsum()
    found = []
    for level in range(1 + max(depth, default=0)):
        own = cells[depth.to_numpy() == level]
        layer = blank.copy()
        layer[:, own["market"], pd.Index(levers).get_indexer(own["lever"])] = own[FIGURES].T
        found.append(Given(*layer))
    return found
