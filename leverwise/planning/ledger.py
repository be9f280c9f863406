"""What past plans promised, what was spent, and what they earned by all that is known now."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import Z90, Floats
from leverwise.errors import counted, listing
from leverwise.estimator.model import Predictions
from leverwise.estimator.teacher import Teacher
from leverwise.inputs.plans import strayed
from leverwise.tables.panel import Schema

CHUNK = 4000  # rows valued at once
NOTABLE = 0.05  # the share of spend that strayed from its plan, from which the verdict says so


def ledger(predictions: Predictions, plans: pd.DataFrame | None) -> dict[str, Any] | None:
    """An entry for each planned week that has results, with running totals; None before the first.

    `gain` is of the money really spent over that plan's reference, like its promise. `earned` is
    over the first plan's reference scaled to that week's spend: as if nothing had been moved since.
    """
    rows, schema = predictions.rows, predictions.grid.scaling.schema
    if plans is None:
        return None
    keys = pd.MultiIndex.from_frame(rows[["week", "city"]])

    def wide(cells: pd.DataFrame, column: str) -> pd.DataFrame:
        table = cells.pivot(index=["week", "city"], columns="lever", values=column)
        return table.reindex(columns=schema.levers)

    spent = rows[schema.spend_columns].to_numpy()
    budget, reference = (
        wide(plans, name).reindex(keys).to_numpy() for name in ("budget", "reference")
    )
    planned = ~np.isnan(budget).all(axis=1) & rows["outcome"].notna().to_numpy()
    if not planned.any():
        return None
    first = wide(plans, "reference").groupby("city").first().reindex(rows["city"]).to_numpy()
    spent, weeks = spent[planned], rows.loc[planned, "week"].to_numpy()
    reference, first = (
        np.where(np.isnan(v[planned]), spent, v[planned]) for v in (reference, first)
    )
    sums = (pd.Series(v.sum(axis=1)).groupby(weeks).transform("sum") for v in (spent, first))
    first = first * np.nan_to_num(np.divide(*sums).to_numpy(), nan=1, posinf=1, neginf=1)[:, None]

    earlier = rows[rows["week"] < weeks.min()].groupby("city")[schema.spend_columns].max()
    most = earlier.reindex(rows.loc[planned, "city"]).to_numpy()

    parts = []  # for each comparison and each row
    for at in np.array_split(np.arange(len(spent)), len(spent) // CHUNK + 1):
        teacher = predictions.teacher(pd.Series(rows.index.isin(np.flatnonzero(planned)[at])))
        parts.append([_gains(teacher, spent[at], v[at], most[at]) for v in (reference, first)])
    valued, promises = np.concatenate(parts, axis=2), plans.groupby("week").first()

    entries, running = [], np.zeros(valued.shape[:2])
    for week in pd.DatetimeIndex(np.unique(weeks)):
        own = valued[..., weeks == week].sum(axis=2)
        running += own
        entries.append(
            {
                "week": schema.calendar.label(week),
                "status": promises.loc[week].get("status"),
                "promised": float(promises.loc[week].get("promised", np.nan)),
                "budget": float(np.nansum(budget[planned][weeks == week])),
                "spent": float(spent[weeks == week].sum()),
                **_interval("gain", own[0]),
                **_interval("running_gain", running[0]),
                **_interval("running_earned", running[1]),
            }
        )
    total = _interval("gain", running[0]) | _interval("earned", running[1])
    unmeasured, budget = predictions.model.unmeasured, budget[planned]
    own_choice = np.abs(spent[strayed(spent, budget)]).sum() / (np.abs(spent).sum() or 1.0)
    return {
        "weeks": entries,
        "promised": float(np.sum([entry["promised"] for entry in entries])),
        **total,
        "measured": len(unmeasured) < len(schema.levers),
        "verdict": _verdict(total, weeks, own_choice, unmeasured, schema),
    }


def _gains(teacher: Teacher, spend: Floats, reference: Floats, most: Floats) -> Floats:
    """Two readings of each row's gain, then its draws' deviations: (2 + draws, rows).

    A plan raises the cells whose curves the model overrates, and a few weeks at that spend hardly
    correct a curve's shape. So the first reading takes a curve at its word. The second charges for
    deep cuts, as plans do, and tapers it from the `most` that was spent before any plan.
    """
    plain = replace(teacher, doubt=0 * teacher.doubt)
    wary = replace(teacher, most=np.where(most > 0, most / teacher.scale, teacher.most))
    readings = [each.value(spend) - each.value(reference) for each in (plain, wary)]
    return np.vstack([*readings, teacher.gain_draws(spend, reference).sum(axis=2)])


def _interval(name: str, valued: Floats) -> dict[str, float]:
    """From a sum of `_gains`, with its two readings taken as equally likely."""
    readings, draws = valued[:2], valued[2:]
    mean, reach = float(readings.mean()), Z90 * float(np.hypot(readings.std(), draws.std()))
    return {name: mean, f"{name}_low": mean - reach, f"{name}_high": mean + reach}


def _verdict(
    total: dict[str, float], weeks: Any, own_choice: float, unmeasured: list[str], schema: Schema
) -> str:
    earned, low, high = (total[f"earned{end}"] for end in ("", "_low", "_high"))
    said = (
        f"Against keeping the first split, the spend under {counted(len({*weeks}), 'plan')} has "
        f"changed {schema.outcome_name} by {earned:+,.0f} (90% interval {low:+,.0f} to "
        f"{high:+,.0f}), as of {schema.calendar.phrase(pd.Timestamp(weeks.max()))}."
    )
    said += " That cannot yet be told from zero." * (low <= 0 <= high)
    if own_choice >= NOTABLE:
        said += f" Of that spend, {own_choice:.0%} was far from its budget: people's own choice."
    if len(unmeasured) == len(schema.levers):
        said += " It rests on correlations: no test or nudge has measured a return yet."
    elif unmeasured:
        said += f" For {listing(unmeasured, 3)}, it rests on correlations."
    return said
