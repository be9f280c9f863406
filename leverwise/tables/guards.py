"""Tables that parse and still mislead: sums counted twice, and results as context."""

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from leverwise.arrays import Floats
from leverwise.errors import listing
from leverwise.tables import vocabulary
from leverwise.tables.panel import Schema

ROUNDING = 0.005  # how far a sum may be from its parts, relative to its size
MAX_SEARCHED = 300  # columns among which any subset's sum is found; beyond, only that of all
MAX_SAMPLE = 5000
IN_STEP, IN_STEP_IF_NAMED = 0.95, 0.6  # correlations of changes from one period to the next


def doubts(rows: pd.DataFrame, schema: Schema) -> list[str]:
    """A warning for each city or column that is not what its role says."""
    history = rows[rows["outcome"].notna()]
    found = [
        f"{city!r} looks like a roll-up of {listing(parts, 3)}, whose money would count twice. "
        "List it in `markets.exclude`."
        for city, parts in roll_ups(history, schema).items()
    ]
    found += [
        f"The lever {lever!r} is the sum of {listing(parts)}, whose money would count twice. "
        "Take it out of `markets.levers`."
        for lever, parts in lever_totals(history, schema).items()
    ]
    found += [
        f"{lever!r} is the same in every city, and is added up over them. If it is one national "
        "buy, list it in `markets.national`."
        for lever, column in zip(schema.levers, schema.spend_columns)
        if lever not in schema.national and _is_nearly_repeated(history, column)
    ]
    found += [
        f"{lever!r} is spent only on a row that is no city. If it is one national buy, list it in "
        "`markets.national`."
        for lever in bought_apart(history, schema)
    ]
    found += [
        f"The context column {name!r} moves in step with {other!r}. If it is a result, it takes "
        "the credit from spend: take it out of `markets.context`."
        for name, other in results_in_context(rows, schema).items()
    ]
    if is_repeated(history, "outcome"):
        found.append(
            f"{schema.outcome!r} is the same in every city, and is added up over them. If it is "
            "one national figure, list the cities' column in `summed_over` and not as `city`."
        )
    if schema.value or vocabulary.says(schema.outcome, "revenue"):
        totals = history[["outcome", *schema.spend_columns]].sum().rename(schema.labels())
        earned, spent = totals.iloc[0], totals.iloc[1:].drop(schema.national)
        if over := [repr(lever) for lever in spent.index[spent > abs(earned)]]:
            found.append(
                f"More was spent on {listing(over, 3)} than all of {schema.outcome_name!r}. If "
                "both are money, check that they are in one unit, and not cents or thousands."
            )
    return found


def sums_among(table: pd.DataFrame) -> dict[str, list[str]]:
    """Each column that is the sum of two or more others, with those."""
    table = table.fillna(0.0).iloc[:: len(table) // MAX_SAMPLE + 1]
    table = table.loc[:, table.any()]
    table = table[table.abs().sum().sort_values(kind="stable").index]
    names, values = list(table.columns), table.to_numpy(float)

    def adds_up(whole: Floats, parts: list[int]) -> bool:
        miss = np.abs(values[:, parts].sum(axis=1) - whole).sum()
        varies = whole.std() > 4 * ROUNDING * np.abs(whole).mean()
        return len(parts) > 1 and varies and miss <= ROUNDING * np.abs(whole).sum()

    found: dict[str, list[str]] = {}
    basis: list[int] = []
    if len(names) <= MAX_SEARCHED:  # Gram-Schmidt from the smallest up: a sum adds no direction
        axes, triangle = np.zeros((len(names), len(values))), np.zeros((len(names), len(names)))
        for i, whole in enumerate(values.T):
            n = len(basis)
            along = axes[:n] @ whole
            weights = solve_triangular(triangle[:n, :n], along) if n else along
            parts = [column for column, weight in zip(basis, weights) if weight > 0.5]
            rest = whole - along @ axes[:n]
            if adds_up(whole, parts):
                found[names[i]] = [names[part] for part in parts]
            elif (length := np.linalg.norm(rest)) > 1e-6 * np.linalg.norm(whole):
                axes[n], triangle[:n, n], triangle[n, n] = rest / length, along, length
                basis.append(i)
    others = [i for i, name in enumerate(names[:-1]) if name not in found]
    if names and adds_up(values[:, -1], others):
        found[names[-1]] = [names[part] for part in others]
    return {name: sorted(parts) for name, parts in found.items()}


def roll_ups(history: pd.DataFrame, schema: Schema) -> dict[str, list[str]]:
    """Cities that are sums of others, or are named as a total and are as large as the rest."""
    recent = history[history["week"] > schema.calendar.shift(history["week"].max(), -104)]
    outcome = recent.pivot(index="week", columns="city", values="outcome")
    blocks = [outcome]
    if 2 < outcome.shape[1] <= MAX_SEARCHED:
        local = [c for c in schema.spend_columns if not is_repeated(recent, c)]
        blocks += [recent.pivot(index="week", columns="city", values=c) for c in local]
    found = sums_among(pd.concat([block / (block.abs().max(axis=None) or 1) for block in blocks]))
    sizes = outcome.abs().sum()
    for city in sizes.index[(sizes >= 0.45 * sizes.sum()) & (len(sizes) > 2)]:
        if vocabulary.means_everything(city):
            found.setdefault(city, list(sizes.index.drop(city)))
    spend = recent.assign(spend=recent[schema.spend_columns].sum(axis=1))
    spend = spend.pivot(index="week", columns="city", values="spend")
    if len(sizes) > 2 and not found:  # a total may hold a little that belongs to no city
        top = sizes.idxmax()
        shares = [
            b[top] / b.drop(columns=top).sum(axis=1).replace(0, np.nan) for b in (outcome, spend)
        ]
        steady = all(0.97 < s.mean() < 1.25 and s.std() < 0.015 for s in shares)
        if steady and (spend / spend.mean()).std(axis=1).mean() > 0.05:
            found[top] = list(sizes.index.drop(top))
    return found


def lever_totals(history: pd.DataFrame, schema: Schema) -> dict[str, list[str]]:
    return sums_among(history[schema.spend_columns].set_axis(schema.levers, axis=1))


def same_everywhere(history: pd.DataFrame, schema: Schema) -> list[str]:
    return [n for n, c in zip(schema.levers, schema.spend_columns) if is_repeated(history, c)]


def bought_apart(history: pd.DataFrame, schema: Schema) -> list[str]:
    """The levers of a row such as "National", if it has no outcome and no city has their spend."""
    own = history["city"].isin([*filter(vocabulary.means_everything, history["city"].unique())])
    there, elsewhere = (history[rows][schema.spend_columns].any() for rows in (own, ~own))
    if own.all() or history["outcome"][own].any() or (there & elsewhere).any():
        return []
    return [lever for lever, spent in zip(schema.levers, there) if spent]


def _is_nearly_repeated(history: pd.DataFrame, column: str) -> bool:
    ends = history.groupby("week")[column].agg(["min", "max", "size"]).query("max != 0")
    return bool((ends["min"] == ends["max"]).mean() >= 0.9 and ends["size"].median() > 1)


def is_repeated(history: pd.DataFrame, column: str) -> bool:
    """Whether several cities have one figure in every period, and it changes over time."""
    ends = history.groupby("week")[column].agg(["min", "max", "size"])
    same = (ends["min"] == ends["max"]).all()
    return bool(same and ends["size"].median() > 1 and ends["max"].nunique() > 1)


def results_in_context(rows: pd.DataFrame, schema: Schema) -> dict[str, str]:
    """Numeric context that follows the outcome or a spend too closely, with what it follows."""
    history, labels = rows[rows["outcome"].notna()], schema.labels()
    history = history.head(10 * MAX_SAMPLE)
    results = history[["outcome", *schema.spend_columns]].rename(columns=labels)
    results["the total spend"] = history[schema.spend_columns].sum(axis=1)
    moves, found = changes(results, history["city"]), {}
    for column in schema.number_columns:
        name, known_ahead = labels[column], rows[column][rows["outcome"].isna()].notna().any()
        if history[column].nunique() <= 12 or vocabulary.says(name, "external"):
            continue
        suspect = (
            vocabulary.says(name, "result", "exposure", "revenue", "count") and not known_ahead
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            ties = moves.corrwith(changes(history[[column]], history["city"])[column]).fillna(0)
        if ties.max() >= (IN_STEP_IF_NAMED if suspect else IN_STEP):
            found[name] = ties.idxmax()
    return found


def changes(values: pd.DataFrame, city: pd.Series) -> pd.DataFrame:
    """Steps from one row to a city's next, in units of that city's typical step."""
    steps = values.groupby(city).diff()
    return steps / steps.abs().groupby(city).transform("mean").replace(0, np.nan)
