"""What past plans promised, what was spent, and what they earned by all that is known now."""

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, interval, ratio
from leverwise.config.schema import Budget
from leverwise.errors import counted, listing
from leverwise.estimator.model import Predictions
from leverwise.estimator.teaching import with_later_weeks
from leverwise.inputs.plans import strayed
from leverwise.planning.retrospect import Ledger
from leverwise.tables.panel import Schema

NOTABLE = 0.05  # the share of spend that strayed from its plan, from which the verdict says so


def ledger(predictions: Predictions, plans: pd.DataFrame | None, settings: Budget) -> Ledger | None:
    """The ledger of the earlier `plans`' cells; None until one of them has results.

    Each week's money is valued as its promise was: against its reference, with all that it brings
    later, and as if it went on where plans are of one week that is held.
    """
    if plans is None:
        return None
    rows = predictions.reported
    schema = predictions.grid.scaling.schema
    keys = pd.MultiIndex.from_frame(rows[["week", "city"]])

    def wide(column: str) -> pd.DataFrame:
        table = plans.pivot(index=["week", "city"], columns="lever", values=column)
        return table.reindex(columns=schema.levers)

    planned = rows["outcome"].notna() & keys.isin(wide("budget").index)
    if not planned.any():
        return None
    rows = rows[planned]
    spent = rows[schema.spend_columns].to_numpy()
    budget = wide("budget").reindex(keys[planned]).to_numpy()
    teacher = with_later_weeks(predictions, planned, None, settings.is_held)
    teacher = teacher.discounted(settings.discount, schema.calendar)

    def gains(before: Floats) -> Floats:
        """(draws, weeks)"""
        return teacher.weekly_gains(
            spent, np.where(np.isnan(before), spent, before), teacher.iob_draws
        )

    gained = gains(wide("reference").reindex(keys[planned]).to_numpy())
    earned = gained
    if settings.is_held:  # each plan became the next one's reference, so its gain goes on unseen
        first = wide("reference").groupby("city").first().reindex(rows["city"]).to_numpy()
        sums = pd.DataFrame({"spent": spent.sum(axis=1), "first": np.nansum(first, axis=1)})
        sums = sums.groupby(rows["week"].to_numpy()).transform("sum")
        earned = gains(first * ratio(sums["spent"], sums["first"], 1.0)[:, None])

    promises = plans.groupby("week").first().reindex(columns=["status", "promised"])
    promises["status"] = promises["status"].replace({np.nan: None})
    entries = []
    for place, (week, at) in enumerate(rows.groupby("week").indices.items()):
        entry = {"week": schema.calendar.label(week), **promises.loc[week]}
        entry |= {"budget": np.nansum(budget[at]), "spent": spent[at].sum()}
        entry |= _interval("gain", gained[:, place])
        entry |= _interval("running_gain", gained[:, : place + 1].sum(axis=1))
        entries.append(entry | _interval("running_earned", earned[:, : place + 1].sum(axis=1)))

    table = predictions.model.calibration
    unmeasured = list(table["lever"][~table["informative"]])
    own_choice = float(ratio(np.abs(spent[strayed(spent, budget)]).sum(), np.abs(spent).sum()))
    verdict = _verdict(gained.sum(axis=1), rows["week"], own_choice, unmeasured, schema)
    return Ledger(pd.DataFrame(entries), bool(table["informative"].any()), verdict)


def _interval(name: str, draws: Floats) -> dict[str, float]:
    low, high = interval(draws).tolist()
    return {name: float(draws.mean()), f"{name}_low": low, f"{name}_high": high}


def _verdict(
    draws: Floats, weeks: pd.Series, own_choice: float, unmeasured: list[str], schema: Schema
) -> str:
    earned, low, high = _interval("earned", draws).values()
    planned = counted(weeks.nunique(), f"planned {schema.calendar.noun}")
    said = (
        f"Against usual spend, the money of {planned} has "
        f"changed {schema.outcome_name} by {earned:+,.0f} (90% interval {low:+,.0f} to "
        f"{high:+,.0f}), as of {schema.calendar.phrase(weeks.max())}."
    )
    if low <= 0 <= high:
        said += " That cannot yet be told from zero."
    if own_choice >= NOTABLE:
        said += f" Of that spend, {own_choice:.0%} was far from its budget: people's own choice."
    if len(unmeasured) == len(schema.levers):
        said += " It rests on correlations: no test has measured a return yet."
    elif unmeasured:
        said += f" For {listing(unmeasured, 3)}, it rests on correlations."
    return said
