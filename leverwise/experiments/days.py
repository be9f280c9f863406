"""Tests on a history of days. There a test counts exactly its own days, wherever the weeks fall."""

from dataclasses import replace

import numpy as np
import pandas as pd

from leverwise.arrays import ratio
from leverwise.experiments.evidence import Evidence
from leverwise.tables.panel import Schema
from leverwise.tables.periods import DAY
from leverwise.tables.trials import KEYS


def by_day(evidence: Evidence, days: pd.DataFrame, schema: Schema) -> Evidence:
    """The same tests, with a contrast for each day. `days` are rows of features, whole weeks."""
    tests = evidence.readouts
    is_marginal = tests["kind"] == "marginal"
    slopes = tests.loc[is_marginal, KEYS].assign(test=tests.index[is_marginal])
    weeks = pd.concat([t for t in (evidence.contrasts, slopes) if len(t)] or [slopes])
    weeks = weeks.reindex(columns=evidence.contrasts.columns).reset_index(drop=True)
    cells = weeks.loc[weeks.index.repeat(7)].reset_index(names="row")
    cells["week"] += np.tile(np.arange(7), len(weeks)) * DAY
    names = dict(zip(schema.spend_columns, schema.levers))
    spent = days.melt(["week", "city"], [*names], "lever", "spent")
    cells = cells.merge(spent.assign(lever=spent["lever"].map(names)), on=KEYS)
    cells["above"] = cells["treated"] - cells.groupby("row")["spent"].transform("sum")

    began, ended = (
        pd.to_datetime(tests[edge]).to_numpy()[cells["test"]] for edge in ("began", "ended")
    )
    is_held = (tests["kind"] == "typical").to_numpy()[cells["test"]]
    held = cells[is_held].drop_duplicates("row", keep="last")
    held = held.assign(control=held["control"] / 7, treated=held["treated"] / 7)
    dated = _shared_out(cells[(cells["week"] >= began) & (cells["week"] <= ended)])
    contrasts = pd.concat([held, dated]).assign(covered=1.0)[evidence.contrasts.columns]
    readouts = tests.assign(week=tests["week"] + 6 * DAY)
    readouts["kind"] = tests["kind"].mask(is_marginal, "window")
    return replace(evidence, readouts=readouts, contrasts=contrasts.reset_index(drop=True))


def _shared_out(cells: pd.DataFrame) -> pd.DataFrame:
    """Each week's two levels over its days. A rise is shared as the spend was, and a cut evenly."""
    change = cells["treated"] - cells["control"]
    by_week = cells["spent"].clip(lower=0).groupby(cells["row"])
    even = 1 / by_week.transform("size")
    shares = ratio(cells["spent"].clip(lower=0), by_week.transform("sum"), np.nan)
    shares = np.where((change > 0) & ~np.isnan(shares), shares, even)
    treated = cells["spent"] + cells["above"] * even
    control = treated - change * shares
    # Neither level falls below zero, or below a credit note.
    shortfall = (np.minimum(cells["spent"], 0) - np.minimum(control, treated)).clip(lower=0)
    return cells.assign(treated=treated + shortfall, control=control + shortfall)
