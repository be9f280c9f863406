"""What a drift report should compare, and how large a change is ordinary.

Raw columns drift every week: cities differ in size, and they grow. So each value is taken
relative to its own city's preceding weeks, and the newest spend to its plan or its usual calendar.
Seasons still move those, so a column's threshold is set above the largest distance that its own
earlier windows showed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial.distance import jensenshannon
from scipy.stats import wasserstein_distance

from leverwise.arrays import Floats, ratio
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
        own = published[published["lever"] == name]
        budgets = own.pivot(index="week", columns="city", values="budget").reindex_like(table)
        planned = budgets.to_numpy(float)
        usual = planned
        if kind == "spend":
            usual = _usual_spend(table.to_numpy(float), planned, weeks, schema)
        windows = _windows(table.to_numpy(), ends, weeks, column, planned, usual)
        current, *earlier = windows
        reference = np.concatenate(earlier)
        if min(len(current), len(reference)) < MIN_ROWS:
            continue
        samples[name], kinds[name] = (reference, current), kind
        settled = [window for window in earlier[RECENT_WEEKS // weeks :] if len(window) >= MIN_ROWS]
        least = LEAST_CATEGORICAL if reference.dtype == object else LEAST[kind]
        if kind == "context" and reference.dtype != object and not seasoned:
            least *= 2  # part of the year has never been seen
        thresholds[name] = max(
            [least, *(HEADROOM * each for each in _distances(reference, settled))]
        )
    reference = pd.DataFrame({name: _thinned(pair[0]) for name, pair in samples.items()})
    current = pd.DataFrame({name: _thinned(pair[1]) for name, pair in samples.items()})
    return Comparison(reference, current, thresholds, kinds)


def _usual_spend(spend: Floats, planned: Floats, weeks: int, schema: Schema) -> Floats:
    """A lever's `planned` spend, or else in the newest `weeks` what its calendar foretold.

    All three are (weeks, cities), with NaN where there is none.
    """
    usual = habit(spend[:-weeks].T, weeks, round(schema.calendar.per_year))
    foretold = np.full(spend.shape, np.nan)
    foretold[-weeks:] = usual.level * usual.coming.T
    return np.where(np.isnan(planned), foretold, planned)


def _kind(column: str, schema: Schema) -> str:
    if column in schema.context_columns:
        return "context"
    if column in schema.spend_columns:
        return "spend"
    return "price" if column in schema.price_columns else "outcome"


def _windows(
    table: NDArray[Any], ends: range, weeks: int, column: str, planned: Floats, usual: Floats
) -> Iterator[NDArray[Any]]:
    """The known values of the `weeks` before each of the `ends`, against the weeks before those.

    Args:
        table: One column's values, as (weeks, cities).
        ends: Rows of it.
        weeks: A window's length.
        column: Its name in the panel.
        planned: Its published budgets, in the same shape.
        usual: What would be no surprise, where that is known.
    """
    if column.startswith("category"):
        for end in ends:
            window = table[end - weeks : end].astype(object)
            yield window[pd.notna(window)]
        return
    table = table.astype(float)
    spread = np.nanstd(table) or 1.0
    for end in ends:
        rows = slice(end - weeks, end)
        window = table[rows]
        base = table[max(rows.start - RECENT_WEEKS, 0) : rows.start]
        if column.startswith("number"):
            change = (window - _mean(base)) / spread
        else:
            # A move that was planned, or that comes each year, is no surprise.
            expected = np.where(np.isnan(usual[rows]), _mean(base), usual[rows])
            size = np.fmax(np.abs(expected), _mean(np.abs(base)))
            change = ratio(window - expected, size, np.nan).clip(-5, 5)
            change[np.abs(window - planned[rows]) <= FOLLOWED * np.abs(planned[rows])] = np.nan
        yield change[~np.isnan(change)]


def _mean(values: Floats) -> Floats:
    """Of each city's known `values` (weeks, cities). NaN for a city that has none."""
    return ratio(np.nansum(values, axis=0), (~np.isnan(values)).sum(axis=0), np.nan)


def _distances(reference: NDArray[Any], windows: list[NDArray[Any]]) -> list[float]:
    """Each window's from the reference, as Evidently measures it."""
    if reference.dtype == object:
        counts = [pd.Series(sample).value_counts() for sample in (reference, *windows)]
        usual, *others = pd.concat(counts, axis=1).fillna(0).to_numpy(float).T
        return [float(jensenshannon(usual, other)) for other in others]
    sample = np.sort(_thinned(reference))
    spread = max(float(np.std(reference)), 1e-3)
    return [float(wasserstein_distance(sample, window)) / spread for window in windows]


def _thinned(values: NDArray[Any]) -> pd.Series:
    """Evenly by rank, which keeps the distribution, and in order of time, as Evidently draws it."""
    kept = np.argsort(values, kind="stable")[:: len(values) // MAX_ROWS + 1]
    return pd.Series(values[np.sort(kept)])
