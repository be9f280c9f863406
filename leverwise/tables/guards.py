"""Tables that parse and still mislead: sums counted twice, and results as context."""

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, ratio
from leverwise.errors import listing
from leverwise.tables import vocabulary
from leverwise.tables.panel import Schema
from leverwise.tables.periods import WEEK

ROUNDING = 0.005  # how far a sum may be from its parts, relative to its size
MAX_SEARCHED = 300  # columns among which any subset's sum is found; beyond, only that of all
MAX_SAMPLE = 5000
IN_STEP = 0.95
IN_STEP_IF_NAMED = 0.6


def doubts(rows: pd.DataFrame, schema: Schema) -> list[str]:
    """A warning for each city or column that is not what its role says."""
    history = rows[rows["outcome"].notna()]
    found = [
        f"{city!r} looks like a roll-up of {listing(parts, 3)}, whose money would count twice. "
        "List it in `markets.exclude`."
        for city, parts in roll_ups(history, schema).items()
    ]
    found += [
        f"The lever {lever!r} {repeating(parts)}, whose money would count twice. "
        "Take it out of `markets.levers`."
        for lever, parts in lever_totals(history, schema).items()
    ]
    found += [
        f"{lever!r} is the same in every city, and is added up over them. If it is one national "
        "buy, list it in `markets.national`."
        for lever, column in zip(schema.levers, schema.spend_columns)
        if lever not in schema.national and is_repeated(history, column, 0.9)
    ]
    found += [
        f"The context column {name!r} moves in step with {other!r}. If it is a result, it takes "
        "the credit from spend: take it out of `markets.context`."
        for name, other in results_in_context(rows, schema).items()
    ]
    found += [
        f"{lever!r} is spent in just one week of each month. If that is the month's total, give "
        "it a table of its own, by month, under `markets.join`."
        for lever, column in zip(schema.levers, schema.spend_columns)
        if schema.period == "week" and _is_booked_monthly(history, column)
    ]
    if is_repeated(history, "outcome"):
        found.append(
            f"{schema.outcome!r} is the same in every city, and is added up over them. If it is "
            "one national figure, list the cities' column in `summed_over` and not as `city`."
        )
    if schema.value or vocabulary.says(schema.outcome, "revenue"):
        totals = history[["outcome", *schema.spend_columns]].sum().rename(schema.labels())
        earned = totals.iloc[0]
        spent = totals.iloc[1:].drop(schema.national)
        if over := [repr(lever) for lever in spent.index[spent > abs(earned)]]:
            found.append(
                f"More was spent on {listing(over, 3)} than all of {schema.outcome_name!r}. If "
                "both are money, check that they are in one unit, and not cents or thousands."
            )
    return found


def repeating(parts: list[str]) -> str:
    """What is said of a city or a lever that holds the money of these others."""
    return f"is the sum of {listing(parts)}" if parts[1:] else f"has the figures of {parts[0]}"


def sums_among(table: pd.DataFrame, fewest: int = 2) -> dict[str, list[str]]:
    """Each column that is the sum of others, `fewest` or more, with those."""
    values = np.nan_to_num(table.to_numpy(float)[:: len(table) // MAX_SAMPLE + 1])
    sizes = np.abs(values).sum(axis=0)
    order = np.argsort(sizes, kind="stable")[np.sum(sizes == 0) :]
    names = list(table.columns[order])
    values = values[:, order]

    def adds_up(whole: Floats, parts: list[int]) -> bool:
        miss = np.abs(values[:, parts].sum(axis=1) - whole).sum()
        varies = whole.std() > 4 * ROUNDING * np.abs(whole).mean()
        return len(parts) >= fewest and varies and miss <= ROUNDING * np.abs(whole).sum()

    found: dict[str, list[str]] = {}
    basis: list[int] = []
    if len(names) <= MAX_SEARCHED:  # from the smallest up, each is regressed on those before it
        products = values.T @ values
        for i, whole in enumerate(values.T):
            weights = np.linalg.solve(products[np.ix_(basis, basis)], products[basis, i])
            parts = [column for column, weight in zip(basis, weights) if weight > 0.5]
            if adds_up(whole, parts):
                found[names[i]] = [names[part] for part in parts]
            elif weights @ products[basis, i] < (1 - 1e-9) * products[i, i]:  # a new direction
                basis.append(i)
    others = [i for i, name in enumerate(names[:-1]) if name not in found]
    if names and adds_up(values[:, -1], others):
        found[names[-1]] = [names[part] for part in others]
    return {name: sorted(parts) for name, parts in found.items()}


def roll_ups(history: pd.DataFrame, schema: Schema) -> dict[str, list[str]]:
    """Cities that are sums of others, or are named as a total and are as large as the rest."""
    recent = history[history["week"] > schema.calendar.shift(history["week"].max(), -104)]
    if (count := recent["city"].nunique()) <= 2:
        return {}
    recent = recent.assign(spend=recent[schema.spend_columns].to_numpy(float).sum(axis=1))
    columns = ["outcome", "spend", *(schema.spend_columns if count <= MAX_SEARCHED else [])]
    cities, (outcome, spend, *levers) = _by_week_and_city(recent, columns)
    local = [lever for lever in levers if not _repeats(lever)]
    blocks = [block / (np.nanmax(np.abs(block)) or 1) for block in (outcome, *local)]
    found = sums_among(pd.DataFrame(np.vstack(blocks), columns=cities))
    sizes = np.nansum(np.abs(outcome), axis=0)
    for city in filter(vocabulary.means_everything, cities[sizes >= 0.45 * sizes.sum()]):
        found.setdefault(city, list(cities.drop(city)))
    if not found:  # a total may hold a little that belongs to no city
        top = int(sizes.argmax())
        shares = (
            pd.Series(ratio(b[:, top], np.nansum(np.delete(b, top, axis=1), axis=1), np.nan))
            for b in (outcome, spend)
        )
        if all(0.97 < s.mean() < 1.25 and s.std() < 0.015 for s in shares):
            spent = pd.DataFrame(spend)
            if (spent / spent.mean()).std(axis=1).mean() > 0.05:
                found[cities[top]] = list(cities.delete(top))
    return found


def lever_totals(history: pd.DataFrame, schema: Schema) -> dict[str, list[str]]:
    """Each lever that is the sum of others or a copy of one, with those."""
    return sums_among(history[schema.spend_columns].set_axis(schema.levers, axis=1), fewest=1)


def same_everywhere(history: pd.DataFrame, schema: Schema) -> list[str]:
    """The levers that have one figure in all cities, as a national buy has."""
    return [n for n, c in zip(schema.levers, schema.spend_columns) if is_repeated(history, c)]


def _is_booked_monthly(history: pd.DataFrame, column: str) -> bool:
    spent = np.sort(history["week"][history[column].to_numpy() != 0].unique())
    weeks_apart = pd.Series(spent).diff().dropna() / WEEK
    return len(spent) >= 6 and set(weeks_apart) == {4, 5}


def is_repeated(history: pd.DataFrame, column: str, share: float = 1.0) -> bool:
    """Whether several cities have one figure, in that `share` of the periods that have any."""
    return _repeats(_by_week_and_city(history, [column])[1][0], share)


def _repeats(table: Floats, share: float = 1.0) -> bool:
    """An exact repeat must also change over time, or it may be each city's flat budget."""
    most = np.fmax.reduce(table, 1)
    least = np.fmin.reduce(table, 1)
    used = (most != 0) | (least != 0)
    is_shared = used.any() and np.median(np.isfinite(table[used]).sum(axis=1)) > 1
    return is_shared and (least == most)[used].mean() >= share and (share < 1 or np.ptp(most) > 0)


def _by_week_and_city(rows: pd.DataFrame, columns: list[str]) -> tuple[pd.Index, Floats]:
    """The cities, and (columns, weeks, cities) with NaN where there is no row."""
    (week, weeks), (city, cities) = (pd.factorize(rows[k], sort=True) for k in ("week", "city"))
    tables = np.full((len(columns), len(weeks), len(cities)), np.nan)
    tables[:, week, city] = [rows[column].to_numpy(float) for column in columns]
    return cities, tables


def results_in_context(rows: pd.DataFrame, schema: Schema) -> dict[str, str]:
    """Numeric context that follows the outcome or a spend too closely, with what it follows."""
    history = rows[rows["outcome"].notna()]
    labels = schema.labels()
    history = history.head(10 * MAX_SAMPLE)
    results = history[["outcome", *schema.spend_columns]].rename(columns=labels)
    results["the total spend"] = history[schema.spend_columns].sum(axis=1)
    found = {}
    for column in schema.number_columns:
        name = labels[column]
        known_ahead = rows[column][rows["outcome"].isna()].notna().any()
        if history[column].nunique() <= 12 or vocabulary.says(name, "external"):
            continue
        suspect = (
            vocabulary.says(name, "result", "exposure", "revenue", "count") and not known_ahead
        )
        ties = ties_to(history[column], results, history["city"])
        if ties.max() >= (IN_STEP_IF_NAMED if suspect else IN_STEP):
            found[name] = ties.idxmax()
    return found


def ties_to(column: pd.Series, others: pd.DataFrame, city: pd.Series | pd.Index) -> pd.Series:
    """How a `column`'s steps correlate with each of the `others`', in units of each city's own."""
    steps = pd.concat([column, others], axis=1).groupby(city).diff()
    moves = steps / steps.abs().groupby(city).transform("mean").replace(0, np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        return moves.iloc[:, 1:].corrwith(moves.iloc[:, 0]).fillna(0)
