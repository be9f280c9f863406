"""What a drift report should compare, and how large a change is ordinary.

Raw columns drift every week: cities differ in size, and they grow. So each value is taken
relative to its own city's preceding weeks, and the newest spend to its plan or its usual calendar.
Seasons still move those, so a column's threshold is set above the largest distance that its own
earlier windows showed.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import jensenshannon
from scipy.stats import wasserstein_distance

from leverwise.budget.habits import habit
from leverwise.inputs.features import RECENT_WEEKS
from leverwise.tables.panel import Panel, Schema

REFERENCE_WEEKS = 104
HEADROOM = 1.25  # a threshold over the largest earlier distance
# The least thresholds, in standard deviations. A season strays by up to the root of two of them.
LEAST = {"outcome": 1.0, "spend": 1.0, "price": 1.0, "context": 1.5}
LEAST_CATEGORICAL = 0.3  # Jensen-Shannon distance
MIN_ROWS = 4
MAX_ROWS = 20_000
FOLLOWED = 0.05  # spend this near its published budget is the plan at work, and no drift


@dataclass(frozen=True)
class Comparison:
    """Two samples of each column, and the distance between them that counts as drift."""

    reference: pd.DataFrame  # columns under the user's names
    current: pd.DataFrame
    thresholds: dict[str, float]
    kinds: dict[str, str]  # a key of `LEAST`


def compare(panel: Panel, weeks: int, published: pd.DataFrame | None) -> Comparison:
    """The newest `weeks` against earlier windows. `published` has past plans' cells."""
    schema, rows = panel.schema, panel.reported
    if published is None:
        published = pd.DataFrame(columns=["week", "city", "lever", "budget"])
    calendar = schema.calendar.span(rows["week"].min(), rows["week"].max())
    weeks = min(weeks, len(calendar) // 4)
    ends = range(len(calendar), max(len(calendar) - REFERENCE_WEEKS, 2 * weeks) - 1, -weeks)
    seasoned = len(calendar) >= int(schema.calendar.per_year) + RECENT_WEEKS
    samples, thresholds, kinds = {}, {}, {}
    for column, name in schema.labels().items():
        table = rows.pivot(index="week", columns="city", values=column).reindex(calendar)
        kind = _kind(column, schema)
        if kind == "context" and (table.nunique() <= 1).all():
            continue
        budgets = (
            published[published["lever"] == name].set_index(["week", "city"])["budget"].unstack()
        )
        budgets = budgets.reindex_like(table).astype(float)
        usual = budgets
        if kind == "spend":
            usual = budgets.fillna(_usual_spend(table, weeks, round(schema.calendar.per_year)))
        windows = (_window(table, end - weeks, end, column, budgets, usual) for end in ends)
        current, *earlier = windows
        reference = pd.concat(earlier)
        if min(len(current), len(reference)) < MIN_ROWS:
            continue
        samples[name], kinds[name] = (reference, current), kind
        settled = [window for window in earlier[RECENT_WEEKS // weeks :] if len(window) >= MIN_ROWS]
        least = LEAST_CATEGORICAL if reference.dtype == object else LEAST[kind]
        if kind == "context" and reference.dtype != object and not seasoned:
            least *= 2  # part of the year has never been seen
        thresholds[name] = max([least, *(HEADROOM * _distance(reference, w) for w in settled)])
    reference = pd.DataFrame({name: _thinned(pair[0]) for name, pair in samples.items()})
    current = pd.DataFrame({name: _thinned(pair[1]) for name, pair in samples.items()})
    return Comparison(reference, current, thresholds, kinds)


def _usual_spend(spend: pd.DataFrame, weeks: int, year: int) -> pd.DataFrame:
    """The newest `weeks` of a lever's `spend` (weeks, cities), as its calendar foretold them."""
    usual = habit(spend.iloc[:-weeks].to_numpy(float).T, weeks, year)
    return pd.DataFrame(usual.level * usual.coming.T, spend.index[-weeks:], spend.columns)


def _kind(column: str, schema: Schema) -> str:
    if column in schema.context_columns:
        return "context"
    if column in schema.spend_columns:
        return "spend"
    return "price" if column in schema.price_columns else "outcome"


def _window(
    table: pd.DataFrame,
    start: int,
    end: int,
    column: str,
    budgets: pd.DataFrame,
    usual: pd.DataFrame,
) -> pd.Series:
    window, base = table.iloc[start:end], table.iloc[max(start - RECENT_WEEKS, 0) : start]
    if column.startswith("category"):
        return pd.Series(window.to_numpy().ravel()).dropna()
    if column.startswith("number"):
        change = (window - base.mean()) / (np.nanstd(table) or 1.0)
    else:
        planned = budgets.iloc[start:end]
        # A move that was planned, or that comes each year, is no surprise.
        expected = usual.iloc[start:end].fillna(base.mean())
        size = expected.abs().clip(lower=base.abs().mean(), axis=1).replace(0, np.nan)
        change = ((window - expected) / size).clip(-5, 5)
        change = change.mask((window - planned).abs() <= FOLLOWED * planned.abs())
    return pd.Series(change.to_numpy().ravel()).dropna()


def _distance(reference: pd.Series, window: pd.Series) -> float:
    """As Evidently measures it."""
    if reference.dtype == object:
        shares = pd.concat([reference.value_counts(), window.value_counts()], axis=1).fillna(0)
        return float(jensenshannon(*shares.to_numpy().T))
    return float(wasserstein_distance(_thinned(reference), window) / max(np.std(reference), 1e-3))


def _thinned(values: pd.Series) -> pd.Series:
    """Evenly by rank, which keeps the distribution, and in order of time, as Evidently draws it."""
    ranked = values.reset_index(drop=True).sort_values()
    return ranked.iloc[:: len(values) // MAX_ROWS + 1].sort_index().reset_index(drop=True)
