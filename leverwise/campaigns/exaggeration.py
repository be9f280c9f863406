"""What each platform reports, over what its lever truly adds."""

import numpy as np
import pandas as pd

from leverwise.arrays import ratio
from leverwise.tables.panel import Panel


def with_exaggeration(returns: pd.DataFrame, panel: Panel, is_money: bool | None) -> pd.DataFrame:
    """The levers' `returns` over all history, beside their platforms' own, if any has some.

    It gains `reported_return`, for each unit of money, and `exaggeration`: that over the average
    return, with its `_low` and `_high`. Where the lever may add nothing, there is no upper end, and
    that is infinite. A count cannot be compared with money, unless `markets.value` links them.

    Args:
        returns: `lever, spend`, and `contribution` with its interval.
        panel: The history that they are of.
        is_money: Whether the outcome's own unit is, if the user has said.
    """
    rows = panel.campaigns
    if rows is None or rows["reported"].isna().all():
        return returns
    rows = rows[rows["week"].isin(panel.history["week"].unique())]
    by_week = rows.groupby(["lever", "week"], observed=True)[["spend", "reported"]].sum()
    # Before a platform's tracking began, it claimed nothing and its spend is no part of this.
    sums = by_week[by_week["reported"] > 0].groupby("lever", observed=True).sum()
    claimed = returns["lever"].map(sums["reported"] / sums["spend"]).to_numpy(float)

    kinds = rows.groupby("lever", observed=True)["is_money"].max()
    kind = returns["lever"].map(kinds).to_numpy(float)
    outcomes = panel.history["outcome"]
    value = ratio(outcomes.sum(), ratio(outcomes, panel.worth(panel.history)).sum(), 1.0)
    # What one of a platform's own units is in the contributions'.
    unit = np.where(np.isnan(kind) | (kind == is_money), value, np.nan)
    if panel.schema.value and not is_money:
        unit = np.where(kind == 1, 1.0, value)
    whole = claimed * unit * returns["spend"]
    ends = {"": "", "_low": "_high", "_high": "_low"}
    return returns.assign(
        reported_return=claimed,
        **{
            f"exaggeration{end}": whole / returns[f"contribution{other}"].clip(lower=0)
            for end, other in ends.items()
        },
    )
