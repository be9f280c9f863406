"""All experiments as market-level returns, ready for the estimator and the backtest."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Floats, ratio
from leverwise.config.schema import Elasticities
from leverwise.errors import listing
from leverwise.experiments.equilibrium import pass_through
from leverwise.tables.markets import Panel
from leverwise.tables.trials import KEYS

COLUMNS = {
    "week": "datetime64[ns]",
    "city": object,
    "lever": object,
    "iob": float,
    "std_error": float,
    "raw_iob": float,  # before the correction for network effects; NaN for a finished readout
    "raw_std_error": float,
    "unit_scale": float,  # a unit's own outcome for each unit of the market's
    "spend": float,  # the mean budget of its cells
    "kind": object,  # "marginal", "window" or "typical"
    "start": "datetime64[ns]",  # the first period of its window; `week` is the last
}
CONTRASTS = {
    "test": int,  # its row of `readouts`
    "week": "datetime64[ns]",
    "city": object,
    "lever": object,
    "control": float,  # the cell's spend in that period without the test
    "treated": float,  # and with it
    "covered": float,  # the share of the period's days that lie in the window
}


def _no_rows(columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in columns.items()})


@dataclass(frozen=True)
class Evidence:
    """A row of `readouts` for each test, however many cities, levers and weeks it spans.

    `iob` is what it measured for each unit of spend. For a "marginal" test that is one cell's
    slope within its week. The others compare two levels of spend, in `contrasts`:

        iob = sum of covered x (outcome at treated - at control) / sum of (treated - control)

    A "window" counts only the outcome within its own periods. A "typical" test has no dates: its
    contrasts are of the newest period, and it compares the two levels as if each were held.
    """

    readouts: pd.DataFrame
    unit_design: Floats  # (experiments, covariates, covariates), for each unit of IOB
    unit_evidence: Floats  # (experiments, covariates); see `Effect`
    contrasts: pd.DataFrame = field(default_factory=lambda: _no_rows(CONTRASTS))

    def __len__(self) -> int:
        return len(self.readouts)

    def where(self, keep: Bools | pd.Series) -> Self:
        keep = np.asarray(keep, dtype=bool)
        readouts = self.readouts[keep].reset_index(drop=True)
        contrasts = self.contrasts[keep[self.contrasts["test"]]].reset_index(drop=True)
        contrasts["test"] = (np.cumsum(keep) - 1)[contrasts["test"]]
        return type(self)(readouts, self.unit_design[keep], self.unit_evidence[keep], contrasts)


def gather(
    panel: Panel,
    measured: pd.DataFrame | None,
    finished: pd.DataFrame | None,
    elasticities: Elasticities,
    warnings: list[str],
) -> Evidence:
    """Join `read_out`'s rows and finished readouts to the weeks in which they ran."""
    tables = [table for table in (measured, finished) if table is not None and len(table)]
    if not tables:
        return Evidence(_no_rows(COLUMNS), np.zeros((0, 0, 0)), np.zeros((0, 0)))
    if len(tables) == 2:
        keys = [pd.MultiIndex.from_frame(table[KEYS]) for table in tables]
        if (twice := keys[0].isin(keys[1])).any():
            warnings.append(
                f"{twice.sum()} experiments have both unit rows and a finished readout. "
                "The readout is used, so that none counts twice."
            )
            tables[0] = tables[0][~twice]
    rows = pd.concat([table for table in tables if len(table)]).reindex(
        columns=[*KEYS, "iob", "std_error", "cost", "outcome", "activity"]
    )
    rows = rows.sort_values([*KEYS, "iob"], ignore_index=True)
    market = rows[["week", "city"]].merge(panel.history, how="left")
    lever = pd.Index(panel.schema.levers).get_indexer(rows["lever"])
    side = np.array(panel.schema.sides or [""] * len(panel.schema.levers))[lever]
    from_units = rows["cost"].notna().to_numpy()

    # Market effect = (effect of an input on the outcome) x (the experiment's effect on the input).
    worth, passed = np.ones(len(rows)), np.ones(len(rows))
    if panel.schema.sides:
        for name, share in pass_through(market["utilization"].to_numpy(), elasticities).items():
            passed = np.where(from_units & (side == name), share, passed)
            per_input = (market["outcome"] / market[name]).to_numpy()
            worth = np.where(side == name, share * per_input, worth)
    per_cost = ratio(worth, rows["cost"].to_numpy(), np.nan)

    effects = np.where(side == "", rows["outcome"], rows["activity"])
    count = max((len(effect.evidence) for effect in effects[from_units]), default=0)
    design, evidence = np.zeros((len(rows), count, count)), np.zeros((len(rows), count))
    iob, error = rows["iob"].to_numpy().copy(), rows["std_error"].to_numpy().copy()
    for i in np.flatnonzero(from_units):
        iob[i], error[i] = effects[i].value * per_cost[i], effects[i].std_error * abs(per_cost[i])
        design[i], evidence[i] = ratio(effects[i].design, per_cost[i]), effects[i].evidence

    readouts = rows[KEYS].assign(
        iob=iob,
        std_error=error,
        raw_iob=rows["iob"].where(from_units),
        raw_std_error=rows["std_error"].where(from_units),
        unit_scale=ratio(1.0, passed, np.nan),
        spend=market[panel.schema.spend_columns].to_numpy()[np.arange(len(rows)), lever],
        kind="marginal",
        start=rows["week"],
    )
    in_history = market["outcome"].notna().to_numpy()
    reasons = {
        "have no outcome in markets for their city and week": ~in_history,
        "have no cost gap, or no spread in their results": in_history & ~(error > 0),
    }
    for reason, marked in reasons.items():
        if marked.any():
            named = (f"{r.city} {r.lever} {r.week:%Y-%m-%d}" for r in rows[marked].itertuples())
            warnings.append(f"Experiments that {reason} are left out: {listing(named, 3)}.")
    return Evidence(readouts.astype(COLUMNS), design, evidence).where(in_history & (error > 0))
