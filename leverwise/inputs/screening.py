"""Rows that no model should learn from: odd cells, and cities with no tracked outcome.

A cell is odd if it lies far from the median of the weeks around it (Hampel's filter), and nothing
in the table accounts for that. Its row is discounted. So a cell inside the fence has a bounded
influence, and one outside it has none. This needs no fit, so `check` names the rows that `run`
drops.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from leverwise.arrays import Bools, Floats
from leverwise.errors import counted, listing
from leverwise.inputs.features import commonest
from leverwise.tables.anomalies import is_signed, unless_yearly
from leverwise.tables.panel import EVERYWHERE, Panel, Schema

WINDOW = 5  # periods. A change that lasts for most of them is the new normal.
# The fence stands at three times this quantile of a city's absolute deviations, which for Gaussian
# noise is seven standard deviations. So what happens in more than one week in fifty is never odd.
QUANTILE = 0.98
FENCE = 3.0
# Nor is a change of less than these factors, however steady the column.
RESULT_FACTOR = 1.5
SPEND_FACTOR = 3.0
OFTEN_OFF = 0.1  # of the weeks: such a lever runs in flights, and may end one in any week
LINEAR_BELOW = 0.1  # of a column's usual size: its log turns linear, so that zero is allowed


class Screening(NamedTuple):
    """What `screen` found."""

    # The rows, with odd spend and context at their `usual` values, and two more columns:
    # `discounted`, and `untracked`, which says that the city's outcomes had stopped by that week.
    rows: pd.DataFrame
    cells: pd.DataFrame  # the odd ones: week, city, column, value, usual
    untracked: list[str]  # the cities whose outcomes have stopped by the end of history

    def warnings(self, schema: Schema) -> list[str]:
        """Sentences that name the cells and the cities."""
        found = []
        cells = self.cells[~self.cells["city"].isin(self.untracked)]
        if len(cells):
            names = (
                f"{schema.labels().get(cell.column, cell.column)!r}"
                + f" in {cell.city!r}" * (cell.city != EVERYWHERE)
                + f" is {cell.value:,.6g} in {schema.calendar.phrase(cell.week)}, where "
                f"{cell.usual:,.6g} is usual"
                for cell in cells.itertuples()
            )
            rows = len(cells.drop_duplicates(["week", "city"]))
            found.append(
                f"Nothing is learned from {counted(rows, 'row')} with a figure far from those "
                f"around it: {listing(names, 3)}. Correct a figure that is wrong. If an event "
                "explains an outcome, add it as context."
            )
        if self.untracked:
            found.append(
                f"{schema.outcome!r} is zero of late in {listing(map(repr, self.untracked))}, so "
                "those rows are discounted, and the budgets there stay as they were. If that "
                "is a city that has closed, list it in `markets.exclude`."
            )
        return found


def screen(rows: pd.DataFrame, schema: Schema) -> Screening:
    """Screen the `rows` that have an outcome. They need `week`, `city` and the schema's columns."""
    rows = rows.reset_index(drop=True)
    city, cities = pd.factorize(rows["city"], sort=True)
    week = schema.calendar.between(rows["week"].min(), rows["week"]).to_numpy()
    ignored = rows.get("ignored", pd.Series(0, rows.index)) == 1
    reported = (rows["outcome"].notna() & ~ignored).to_numpy()

    def wide(column: pd.Series) -> Floats:
        values = np.full((len(cities), week.max() + 1), np.nan)
        values[city[reported], week[reported]] = column.to_numpy(float)[reported]
        return values

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of all-NaN slices
        columns = {name: wide(rows[name]) for name in _screened_columns(schema)}
        changing = [c for c in schema.category_columns if rows[c].groupby(city).nunique().max() > 1]
        levels = [(c, level) for c in changing for level in commonest(rows[c])]
        found, dead = _odd_cells(columns, [wide(rows[c] == level) for c, level in levels], schema)

    cleaned = rows.assign(discounted=ignored)
    cells = []
    for name, (odd, usual) in found.items():
        at = odd[city, week]
        cell = rows.loc[at, ["week", "city"]].assign(column=name, value=rows[name][at])
        cells.append(cell.assign(usual=usual[city, week][at]))
        cleaned["discounted"] |= at
        if name != "outcome":
            cleaned[name] = cleaned[name].mask(at, usual[city, week])
    # Outcomes have stopped once the last two that were reported are both discounted zeros.
    zeros = pd.DataFrame(np.where(np.isnan(columns["outcome"]), np.nan, dead).T).ffill()
    stopped = (zeros.rolling(2).sum() == 2).to_numpy().T
    cleaned["untracked"] = np.pad(stopped, ((0, 0), (1, 0)))[city, week]
    ordered = pd.concat(cells).sort_values("week", ascending=False, kind="stable")
    return Screening(cleaned, ordered.reset_index(drop=True), list(cities[stopped[:, -1]]))


def with_odd_rows_marked(panel: Panel, screening: Screening) -> Panel:
    """With `discounted` in its history, whose `screening` that is, and in its days."""
    history = panel.history.assign(discounted=screening.rows["discounted"].to_numpy())
    if (days := panel.days) is None:
        return replace(panel, history=history)
    schema = replace(panel.schema, period="day", sides=[], exposure={})
    if days[schema.spend_columns].isna().all().any():  # a test is read by day only if all spend is
        return replace(panel, history=history, days=None)
    odd = screen(days, schema).rows["discounted"].to_numpy()
    return replace(panel, history=history, days=days.assign(discounted=odd))


def _screened_columns(schema: Schema) -> list[str]:
    sides = ["demand", "supply"] if schema.sides else []
    return ["outcome", *sides, *schema.spend_columns, *schema.price_columns, *schema.number_columns]


def _odd_cells(
    columns: dict[str, Floats], flags: list[Floats], schema: Schema
) -> tuple[dict[str, tuple[Bools, Floats]], Bools]:
    """Each column's odd cells and usual values, and the outcome's odd zeros: (cities, weeks)."""
    outcome = columns["outcome"]
    size = _usual_size(outcome)
    # A zero is odd where the outcome's own noise could never bring one.
    dead = (outcome == 0) & ~(size <= _fence(outcome - _rolling_median(outcome)))
    columns = {name: np.where(dead, np.nan, values) for name, values in columns.items()}
    year = round(schema.calendar.per_year)
    found: dict[str, tuple[Bools, Floats]] = {}
    causes: list[Floats] = [flag - _rolling_median(flag) for flag in flags]

    # A ratio says nothing of spend that crosses zero, so that is judged as context is.
    signed = [name for name in schema.spend_columns if is_signed(columns[name])]
    for name in [*schema.number_columns, *signed]:
        usual = _rolling_median(columns[name])
        deviation: Floats = columns[name] - usual
        fence = _fence(deviation)  # zero for a flag that is seldom set, which is not odd
        found[name] = unless_yearly((abs(deviation) > fence) & (fence > 0), deviation, year), usual
        unit = size if name in signed else 1.0  # so that one slope serves cities of any size
        causes.append(np.where(found[name][0], 0, deviation / unit))

    for name in schema.price_columns:
        usual = _rolling_median(columns[name])
        deviation = np.log(columns[name] / usual)
        odd = abs(deviation) > np.maximum(_fence(deviation), np.log(SPEND_FACTOR))
        found[name] = unless_yearly(odd, deviation, year), usual
        causes.append(np.where(odd, 0, deviation))

    for name in [name for name in schema.spend_columns if name not in signed]:
        spend = columns[name]
        typical = size * np.nanmedian(_usual_size(spend / size))
        usual = _rolling_median(spend)
        scale = np.where(usual == 0, typical, abs(usual))
        change = _log_ratio(spend, usual, scale)
        # A burst from nothing is judged against the lever's other bursts.
        deviation = np.where(usual == 0, np.log(abs(spend) / typical).clip(0), change)
        fence = np.maximum(_fence(deviation), np.log(SPEND_FACTOR))
        is_often_off = (spend == 0).mean(axis=1, keepdims=True) > OFTEN_OFF
        is_far = (abs(deviation) > fence) & ~(is_often_off & (spend == 0))
        odd = unless_yearly(is_far, deviation, year)
        found[name] = odd, np.where(usual == 0, typical, usual)
        causes.append(np.where(odd, 0, change))

    for name in [name for name in columns if name not in found]:
        usual = _rolling_median(columns[name])
        deviation = _log_ratio(columns[name], usual, np.where(usual == 0, size, abs(usual)))
        unexplained = _residuals(deviation, causes)
        odd = abs(unexplained) > np.maximum(_fence(unexplained), np.log(RESULT_FACTOR))
        odd &= abs(deviation) > np.log(RESULT_FACTOR)
        found[name] = unless_yearly(odd, deviation, year), usual
    odd, usual = found["outcome"]
    found["outcome"] = odd | dead, np.where(dead, size, usual)
    return found, dead


def _usual_size(values: Floats) -> Floats:
    """The median size of each city's values but zeros, as (cities, 1); NaN if it has none."""
    return _quantile(np.where(values == 0, np.nan, abs(values)), 0.5)


def _rolling_median(values: Floats) -> Floats:
    """Of the `WINDOW` around each week, less any that are missing."""
    padded = np.pad(values, ((0, 0), (WINDOW // 2,) * 2), constant_values=np.nan)
    return _quantile(sliding_window_view(padded, WINDOW, axis=1), 0.5)[..., 0]


def _log_ratio(values: Floats, usual: Floats, scale: Floats) -> Floats:
    return np.arcsinh(values / (LINEAR_BELOW * scale)) - np.arcsinh(usual / (LINEAR_BELOW * scale))


def _fence(deviations: Floats) -> Floats:
    """For each city, as (cities, 1)."""
    return FENCE * _quantile(abs(deviations), QUANTILE)


def _quantile(values: Floats, share: float) -> Floats:
    """Along the last axis, which is kept, without any NaN. Between two values it is the lower."""
    place = share * (np.isfinite(values).sum(axis=-1, keepdims=True) - 1)
    return np.take_along_axis(np.sort(values), place.astype(int), axis=-1)  # NaN sorts last


def _residuals(deviations: Floats, causes: list[Floats]) -> Floats:
    """Of a least-squares fit, over all cities, on the deviations of the context and the spend."""
    design = np.nan_to_num(np.stack(causes, axis=-1), posinf=0, neginf=0)
    known = np.isfinite(deviations)
    gram = design[known].T @ design[known]
    scale = np.sqrt(gram.diagonal()) + 1e-300
    moment = deviations[known] @ design[known] / scale
    return deviations - design @ (np.linalg.lstsq(gram / scale / scale[:, None], moment)[0] / scale)
