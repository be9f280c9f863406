"""What past plans promised, what was spent, and what they earned by all that is known now."""

import numpy as np
import pandas as pd

from leverwise.arrays import Z90, Floats, ratio
from leverwise.errors import counted, listing
from leverwise.estimator.model import Predictions
from leverwise.estimator.teaching import teacher_of
from leverwise.inputs.plans import strayed
from leverwise.planning.retrospect import Ledger
from leverwise.tables.panel import Schema

NOTABLE = 0.05  # the share of spend that strayed from its plan, from which the verdict says so


def ledger(predictions: Predictions, plans: pd.DataFrame | None) -> Ledger | None:
    """The ledger of the earlier `plans`' cells; None until one of them has results."""
    if plans is None:
        return None
    rows = predictions.reported
    schema = predictions.grid.scaling.schema

    def wide(column: str) -> pd.DataFrame:
        table = plans.pivot(index=["week", "city"], columns="lever", values=column)
        return table.reindex(columns=schema.levers)

    keys = pd.MultiIndex.from_frame(rows[["week", "city"]])
    planned = rows["outcome"].notna() & keys.isin(wide("budget").index)
    if not planned.any():
        return None
    rows = rows[planned]
    spent = rows[schema.spend_columns].to_numpy()
    budget = wide("budget").reindex(keys[planned]).to_numpy()
    own = wide("reference").reindex(keys[planned]).to_numpy()
    first = wide("reference").groupby("city").first().reindex(rows["city"]).to_numpy()
    own, first = (np.where(np.isnan(reference), spent, reference) for reference in (own, first))

    teacher = teacher_of(predictions, planned)
    promises = plans.groupby("week").first().reindex(columns=["status", "promised"])
    promises["status"] = promises["status"].replace({np.nan: None})
    entries = []
    running: Floats = np.zeros(())
    for week, at in rows.groupby("week").indices.items():
        weekly = teacher.take(at)
        unmoved = first[at] * ratio(spent[at].sum(), first[at].sum(), 1.0)
        draws = [
            weekly.gain(spent[at], before)
            + weekly.steady.gain_deviations(spent[at], before).sum((1, 2))
            for before in (own[at], unmoved)
        ]
        running = running + draws
        entry = {"week": schema.calendar.label(week), **promises.loc[week]}
        entry |= {"budget": np.nansum(budget[at]), "spent": spent[at].sum()}
        entry |= _interval("gain", draws[0]) | _interval("running_gain", running[0])
        entries.append(entry | _interval("running_earned", running[1]))

    table = predictions.model.calibration
    unmeasured = list(table["lever"][~table["informative"]])
    own_choice = float(ratio(np.abs(spent[strayed(spent, budget)]).sum(), np.abs(spent).sum()))
    verdict = _verdict(running[1], rows["week"], own_choice, unmeasured, schema)
    return Ledger(pd.DataFrame(entries), len(unmeasured) < len(schema.levers), verdict)


def _interval(name: str, draws: Floats) -> dict[str, float]:
    mean = float(draws.mean())
    reach = Z90 * float(draws.std())
    return {name: mean, f"{name}_low": mean - reach, f"{name}_high": mean + reach}


def _verdict(
    draws: Floats, weeks: pd.Series, own_choice: float, unmeasured: list[str], schema: Schema
) -> str:
    earned, low, high = _interval("earned", draws).values()
    said = (
        f"Against keeping the first split, the spend under {counted(weeks.nunique(), 'plan')} has "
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
