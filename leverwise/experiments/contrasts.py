"""What a market-level test compared: two levels of spend, in each of its cells and periods."""

from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import ratio
from leverwise.tables.anomalies import is_signed
from leverwise.tables.panel import Panel
from leverwise.tables.periods import DAY

USUAL_WEEKS = 13
SMALL_CHANGE = 0.05  # of the spend: what a return with no change in spend is taken to be of


def contrast(test: Any, panel: Panel) -> pd.DataFrame:
    """`week, city, lever, control, treated, covered, spent, outcome, signed` for one readout.

    History ran with the test, so a window's `treated` is the spend that history shows. The change
    is shared among cells and periods as their spend is: that of the test for a rise, and the usual
    one for a cut. Periods that history lacks are left out, with their share of the change.
    """
    schema, calendar = panel.schema, panel.schema.calendar
    history = panel.history[panel.history["city"].isin(test.cities)]
    spends = {schema.spend_columns[schema.levers.index(lever)]: lever for lever in test.levers}
    cells = history.melt(["week", "city", "outcome"], list(spends), "lever", "spent")
    cells["lever"] = cells["lever"].map(spends)
    typical = pd.isna(test.start)
    if typical:
        usual = cells.groupby(["city", "lever"]).tail(USUAL_WEEKS).groupby(["city", "lever"])
        means = usual[["spent", "outcome"]].mean().add_prefix("usual_")
        rows = usual.tail(1).join(means, on=["city", "lever"])
        rows = rows[rows["week"] == rows["week"].max()].assign(covered=1.0)
        rows = rows.assign(spent=rows["usual_spent"], outcome=rows["usual_outcome"])
        held = 1.0
    else:
        after = calendar.shift(cells["week"], 1)
        days = after.clip(upper=test.end + DAY) - cells["week"].clip(lower=test.start)
        cells["covered"] = days / (after - cells["week"])
        outside = cells[cells["covered"] < 1].groupby(["city", "lever"])["spent"].mean()
        rows = cells[cells["covered"] > 0].join(outside.rename("usual_spent"), on=["city", "lever"])
        held = days[rows.index].dt.days.groupby(rows["week"]).max().sum()
        held /= (test.end - test.start).days + 1
    if rows.empty:
        return rows

    spent, covered = rows["spent"].to_numpy(), rows["covered"].to_numpy()
    change = test.spend * held
    if np.isnan(change):
        change = SMALL_CHANGE * (np.abs(spent) @ covered or np.abs(cells["spent"]).mean() or 1.0)
    options = [rows["spent"]] * bool(change > 0) + [rows["usual_spent"], rows["outcome"], 1.0]
    weights = next(w for o in options if (w := np.nan_to_num(np.abs(o) * covered)).sum() > 0)
    weights = ratio(weights, weights.sum())
    step = change * weights
    if not np.isnan(test.base_spend) and rows["week"].nunique() == 1:
        control = test.base_spend * weights
    else:
        control = spent if typical else spent - step
    # Neither level falls below zero, or below a credit note, unless that is usual for the lever.
    signed = rows["lever"].isin([name for c, name in spends.items() if is_signed(panel.history[c])])
    floor = np.where(signed, -np.inf, np.minimum(spent, 0))
    control = control + np.maximum(floor - np.minimum(control, control + step), 0)
    kept = rows[["week", "city", "lever", "covered", "spent", "outcome"]]
    return kept.assign(control=control, treated=control + step, signed=signed)
