"""Faults that pass every check on single cells, and show only against a column's own past."""

from functools import reduce

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from leverwise.arrays import Bools, Floats
from leverwise.errors import InputError, listing
from leverwise.tables.panel import Schema

RECENT_WEEKS = 13
MIN_CITIES = 4
LASTING = 5  # periods on each side of a step
ECHO = 0.5  # of a deviation in logs. With less, another year's ordinary noise would excuse it.
FEWEST_NEGATIVE = 3  # figures, for a lever whose spend has either sign
NEGATIVE_SHARE = 0.05  # likewise, of the number of its positive ones
# An outcome is wild if it misses by twice this quantile of its city's earlier misses, and by 10%.
USUAL_MISS = 0.9
WILD_FACTOR = 2.0
WILD_MISS = 0.1
FEWEST_WILD = 3  # outcomes: one or two are a holiday, or the start of a change
WILD_SHARE = 0.4  # of the outcomes in a broken run. The others lie near the truth by chance.
FEWEST_EARLIER = 6  # periods with a miss, by which to judge the later ones
LINEAR_BELOW = 0.1  # of a column's usual size: its log turns linear, so that zero is allowed


def is_signed(spend: ArrayLike) -> bool:
    """Whether negative `spend` is ordinary for a lever, as for a price, and no mere credit note."""
    amounts = np.asarray(spend, dtype=float)
    negative = (amounts < 0).sum()
    return bool(negative >= FEWEST_NEGATIVE and negative > NEGATIVE_SHARE * (amounts > 0).sum())


def unless_yearly(odd: Bools, deviations: Floats, year: int) -> Bools:
    """The `odd` cells, less those whose deviation another year echoes, within a period.

    Both arrays are (cities, periods), and a `year` has so many periods.
    """
    weeks = np.arange(odd.shape[1])
    kept = odd.copy()
    for city, week in np.argwhere(odd):
        apart = abs(weeks - week)
        same_time = (apart > 1) & ((apart + 1) % year <= 2)
        kept[city, week] = not (deviations[city, same_time] / deviations[city, week] > ECHO).any()
    return kept


def refuse_unit_changes(history: pd.DataFrame, schema: Schema, max_jump: float, name: str) -> None:
    """Refuse a recent week in which the typical city's figure leaves all precedent far behind."""
    problems, labels, calendar = [], schema.labels(), schema.calendar
    sizes = history[["outcome", *schema.spend_columns]].abs().replace(0, np.nan)
    by_week = (sizes / sizes.groupby(history["city"]).transform("median")).groupby(history["week"])
    medians, counts = by_week.median(), by_week.count()
    for column in medians.columns[medians.max() > max_jump * medians.min()]:
        count = counts[column]
        typical = medians[column][count >= 0.5 * count[count > 0].median()]
        earlier = typical.shift().expanding(min_periods=8)
        jumped = typical > max_jump * earlier.max()
        if not is_signed(history[column]):  # one that crosses zero may come as near it as it likes
            jumped |= typical < earlier.min() / max_jump
        jumped &= typical.index > calendar.shift(history["week"].max(), -RECENT_WEEKS)
        if jumped.any():
            week = jumped.idxmax()
            factor = typical[week] / earlier.median()[week]
            problems.append(
                f"{name}, column {labels[column]!r}: in {calendar.phrase(week)} the typical "
                f"city's value is {factor:.3g} times its usual one. Did its unit change, as from "
                "dollars to cents? Restate it in one unit or, if it is real, raise "
                "`markets.max_jump`."
            )
    if problems:
        raise InputError(*problems)


def unit_steps(history: pd.DataFrame, schema: Schema, max_jump: float) -> list[str]:
    """A warning for each column that, in any city and at any time, steps to a new scale and stays.

    The step must dwarf the spread on either side of it, so a lever that runs in bursts has none.
    """
    found, labels, calendar = [], schema.labels(), schema.calendar
    for column in ("outcome", *schema.spend_columns):
        rows = history.loc[history[column] != 0, ["week", "city", column]]
        logs, city = np.log(rows[column].abs().to_numpy()), pd.factorize(rows["city"])[0]
        if len(rows) < 2 * LASTING:
            continue
        # Each run of one city's figures: so many before a step, and as many after.
        at = np.flatnonzero(city[: len(city) - 2 * LASTING + 1] == city[2 * LASTING - 1 :])
        at = at[np.abs(logs[at + LASTING] - logs[at + LASTING - 1]) > np.log(max_jump)]
        before, after = np.split(logs[at[:, None] + np.arange(2 * LASTING)], 2, axis=1)
        step = np.median(after, axis=1) - np.median(before, axis=1)
        spread = np.maximum(np.ptp(before, axis=1), np.ptp(after, axis=1))
        steps = rows.iloc[at + LASTING].assign(factor=np.exp(step))
        steps = steps[np.abs(step) > np.maximum(np.log(max_jump), 1.5 * spread)]
        if len(steps):
            first = steps[steps["week"] == steps["week"].mode()[0]]
            where = f" in {listing(first['city'], 3)}" * (len(first) < rows["city"].nunique())
            found.append(
                f"{labels[column]!r} steps to {first['factor'].median():.3g} times its earlier "
                f"size{where} in {calendar.phrase(first['week'].iloc[0])}, and stays there. If "
                "its unit changed, as between dollars and cents, restate it in one."
            )
    return found


def scrambled_weeks(history: pd.DataFrame) -> list[pd.Timestamp]:
    """Weeks whose outcomes seem to belong to other cities.

    Such a week is far from each city's own level, even after a shock common to all is taken
    out, and no longer ranks the cities as their levels do.
    """
    outcome = history.pivot(index="week", columns="city", values="outcome")
    logs = np.log(outcome.where(outcome > 0))
    level = logs.shift().rolling(RECENT_WEEKS, min_periods=4).median()
    miss = logs - level
    spread = miss.sub(miss.median(axis=1), axis=0).abs().mean(axis=1)
    usual = spread.shift().expanding(min_periods=4).median()
    odd = (spread > 3 * usual) & (miss.count(axis=1) >= MIN_CITIES)
    between_cities = level.sub(level.median(axis=1), axis=0).abs().mean(axis=1)
    odd &= spread > 0.5 * between_cities
    # A change that lasts is the market's new shape, and a model must be allowed to learn it.
    lasting = (logs.diff().abs().mean(axis=1) < 0.5 * spread) & odd.shift(fill_value=False)
    odd &= ~(lasting | lasting.shift(-1, fill_value=False))
    with np.errstate(invalid="ignore", divide="ignore"):
        return [w for w in outcome.index[odd] if not logs.loc[w].corr(level.loc[w]) > 0.8]


def erratic_outcomes(rows: pd.DataFrame, schema: Schema) -> str | None:
    """A sentence, if the newest outcomes jump about as the earlier ones never did.

    Nothing accounts for such jumps: not a new level, a ramp, the same time of another year, or the
    spend and context. They may have lasted up to a year, or half of the history. What all cities
    share is judged apart from each one's own part, so a holiday counts once and not in every city.

    Args:
        rows: `week`, `city` and the schema's columns. Those with no outcome are left out, and so
            are those that are `ignored`.
        schema: Their columns.
    """
    rows = rows[rows["outcome"].notna() & (rows.get("ignored", 0) != 1)]
    if rows.empty:
        return None
    calendar = schema.calendar
    weeks = calendar.span(rows["week"].min(), rows["week"].max())
    year = round(calendar.per_year)
    versions = [
        rows.assign(log=logs).pivot(index="week", columns="city", values="log").reindex(weeks)
        for logs in _log_outcomes(rows, schema)
    ]
    shared = [logs.diff().median(axis=1).fillna(0).cumsum() for logs in versions]
    own = [logs.sub(path, axis=0) for logs, path in zip(versions, shared)]
    parts = [[path.to_frame() for path in shared], own]
    misses = (np.fmin(*(_misses(logs, year) for logs in part)) for part in parts)
    count = max(_wild_weeks(each, min(year, len(weeks) // 2)) for each in misses)
    if not count:
        return None
    return (
        f"From {calendar.phrase(weeks[-count])} on, {schema.outcome!r} jumps about as it never did "
        "before, and neither spend, context nor the season accounts for that. Restate those "
        "outcomes, or list them in `markets.ignore`."
    )


def _log_outcomes(rows: pd.DataFrame, schema: Schema) -> tuple[pd.Series, pd.Series]:
    """Each row's log outcome, and the same less what its spend and context explain."""
    amounts = rows[["outcome", *schema.spend_columns]]
    usual = amounts.abs().mask(amounts == 0).groupby(rows["city"]).transform("median").fillna(1.0)
    logs = np.arcsinh(amounts / usual / LINEAR_BELOW).join(rows[schema.number_columns])
    outcome = logs.pop("outcome")
    changes = logs.join(outcome).groupby(rows["city"]).diff().dropna().to_numpy(float)
    slopes = np.linalg.lstsq(changes[:, :-1], changes[:, -1])[0]
    causes = logs - logs.groupby(rows["city"]).transform("mean")
    return outcome, outcome - causes @ slopes


def _misses(logs: pd.DataFrame, year: int) -> pd.DataFrame:
    """How far each of the `logs` (weeks, cities) lies from the nearest of some simple forecasts."""
    step = logs.diff()
    from_level = logs - logs.shift().rolling(LASTING, min_periods=1).median()
    # A holiday may fall a period earlier or later than it did a year before.
    from_last_year = [step - step.shift(year + slip) for slip in (-1, 0, 1)]
    misses = [step, step.diff(), from_level, *from_last_year]
    return reduce(np.fmin, (miss.abs() for miss in misses))


def _wild_weeks(misses: pd.DataFrame, longest: int) -> int:
    """How many of the newest weeks of `misses` (weeks, cities) are broken, up to `longest`."""
    earlier = misses.iloc[: len(misses) - longest]
    usual = earlier.quantile(USUAL_MISS).where(earlier.count() >= FEWEST_EARLIER)
    excess = (misses - (WILD_FACTOR * usual).clip(lower=WILD_MISS)).iloc[::-1].iloc[:longest]
    # Over the newest week, the newest two, and so on.
    wild = (excess > 0).sum(axis=1).cumsum().to_numpy()
    judged = excess.count(axis=1).cumsum().to_numpy()
    surplus = wild - WILD_SHARE * judged
    is_broken = (wild >= FEWEST_WILD) & (surplus >= 0)
    if not is_broken.any():
        return 0
    latest = (judged >= min(LASTING, judged[-1])).argmax()
    if wild[latest] < judged[latest] / LASTING:  # the last few outcomes are calm again
        return 0
    return int(np.where(is_broken, surplus, -1).argmax()) + 1
