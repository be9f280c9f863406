"""How far some cities strayed, in some weeks, from what other cities and their own past foretold.

Each city's outcome is taken relative to its level, less what context and the other levers explain.
Its gap to the control cities is then forecast from its recent gaps (a pooled ANCOVA). All of that
is linear, so it applies to the lever's spend as well, and the return is the ratio of the two
surprises (Wald's estimator), whatever was really spent.

The error comes from placebos: the same comparison in every earlier window. So it allows for noise
that lasts and for cities that move together. Nothing after the window plays a part.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from leverwise.arrays import Z90, Bools, Floats, Ints, ratio
from leverwise.tables.panel import Panel

MEMORY = 117  # periods before a window that are used
LEVEL_WEEKS = 26
RUN_IN = 4  # periods that a city, or a placebo, needs before its window
SPANS = (4, 1, 13, 39)  # a gap is forecast by its mean over the first, corrected by the others
FEWEST_PLACEBOS = 2.0  # in effective number: they overlap
FOR_SEASONS = 12.0  # placebos, likewise
STEADY = 8  # how many cities the usual scatter counts for, beside a window's own
KINDS = 12  # the commonest values of a category that get a coefficient


@dataclass(frozen=True)
class Series:
    """History as arrays of (cities, weeks, ...), with NaN outcomes where a row is missing."""

    cities: pd.Index
    weeks: pd.DatetimeIndex
    outcome: Floats
    spend: Floats
    context: Floats
    per_year: float

    @classmethod
    def of(cls, panel: Panel) -> Self:
        rows, schema = panel.history, panel.schema
        cities = pd.Index(panel.cities)
        weeks = schema.calendar.span(rows["week"].min(), schema.calendar.shift(panel.week, -1))
        at = cities.get_indexer(rows["city"]), weeks.get_indexer(rows["week"])
        numbers = rows[schema.number_columns].astype(float)
        context = [numbers, numbers**2]
        for name in schema.category_columns:
            if rows.groupby("city")[name].nunique().max() > 1:
                context += [rows[name] == v for v in rows[name].value_counts().index[:KINDS]]

        def wide(values: Floats, missing: float) -> Floats:
            array = np.full((len(cities), len(weeks), *values.shape[1:]), missing)
            array[at] = np.nan_to_num(values)
            return array

        return cls(
            cities,
            weeks,
            wide(rows["outcome"].to_numpy(float), np.nan),
            wide(rows[schema.spend_columns].to_numpy(float), 0.0),
            wide(np.column_stack(context).astype(float), 0.0),
            schema.calendar.per_year,
        )

    def levels(self, start: int) -> Floats:
        """Each city's size before the week at `start`; zero if it has too little history."""
        recent = np.abs(self.outcome[:, max(start - LEVEL_WEEKS, 0) : max(start, 0)])
        count = np.isfinite(recent).sum(axis=1)
        return np.where(count >= RUN_IN, ratio(np.nansum(recent, axis=1), count), 0.0)


def enough_history(before: int, weeks: int) -> bool:
    """Whether so many periods `before` a window of so many `weeks` can show its error."""
    return _placebo_count(min(before, MEMORY) - RUN_IN - weeks + 1, weeks) >= FEWEST_PLACEBOS


def _placebo_count(windows: int, weeks: int) -> float:
    return windows / (weeks + 0.5)


class Comparison:
    """Of the `treated` cities with the `controls`, or with their own past if there are none.

    The window is so many `weeks` from the place `start`, and may lie beyond the series. Both
    groups have `Series.levels`, and there is `enough_history`. Arrays of windows have the placebos
    first and the real one last.
    """

    def __init__(
        self,
        series: Series,
        levers: Bools,
        treated: Bools,
        controls: Bools,
        start: int,
        weeks: int,
    ) -> None:
        used, first = treated | controls, max(start - MEMORY, 0)
        self._used, self._treated, self._weeks = used, treated[used], weeks
        self._level = level = series.levels(start)[used]
        self._before = before = start - first
        self._starts = np.append(np.arange(RUN_IN, before - weeks + 1), before)

        def cut(values: Floats, missing: float = 0.0) -> Floats:
            part = values[used, first : start + weeks]
            beyond = np.full((len(part), before + weeks - part.shape[1], *part.shape[2:]), missing)
            return np.concatenate([part, beyond], axis=1)

        outcome: Floats = cut(series.outcome, np.nan) / level[:, None]
        spend = cut(series.spend) / level[:, None, None]
        self._seen = np.isfinite(outcome)
        own, others = spend[..., levers].sum(axis=2), spend[..., ~levers]
        self._weights = np.where(self._treated, level, 1.0)
        outcome, overfit = self._adjusted(outcome, own, np.dstack([others, cut(series.context)]))
        # The treated count by size, since their total is asked for. Controls count by steadiness.
        steps = np.diff(self._gaps(outcome)[:, :before]) ** 2
        noise = _mean(steps, axis=1)
        noise = np.nan_to_num(noise + 0.5 * _mean(noise, axis=0), nan=np.inf) + 1e-12
        self._weights = np.where(self._treated, level, np.maximum(1 / noise, 1e-12))

        self._seasons = self._waves(outcome, series.per_year)
        self._blend = self._fitted_blend(outcome)
        self._outcome, self._spend = self._surprises(outcome), self._surprises(own)
        self._others = self._surprises(others.sum(axis=2))
        self._scale = weeks * level[self._treated].sum()
        placebos = np.isfinite(self._contrast(self._outcome)[:-1]).sum()
        count = max(_placebo_count(int(placebos), weeks), 1.0)
        fitted = 1 + (len(SPANS) - 1) / (count * max(len(level) - 1, 1))
        fitted += self._seasons.shape[1] / count
        self._inflation = float(stdtrit(count, 0.95)) / Z90 * np.sqrt(overfit * fitted)

    def lift(self) -> float:
        """The treated cities' outcome over its forecast; NaN if either group has no rows."""
        return float(self._contrast(self._outcome)[-1])

    def spend(self) -> tuple[float, float]:
        """The same of the lever's spend, and how large that usually is with no test."""
        return self._with_usual_size(self._spend)

    def other_spend(self) -> tuple[float, float]:
        return self._with_usual_size(self._others)

    def planned_spend(self, change: Floats) -> float:
        """What `spend` would find of a weekly `change` in each of the series' cities."""
        return float(self._contrast((change[self._used] / self._level)[:, None])[0])

    def error(self, iob: float) -> float:
        """Of `lift`, if the return is `iob`. It is widened so that a normal 90% interval is
        Student's, and follows how much more than usual the cities scatter in the window."""
        residuals = self._outcome - iob * self._spend
        scatter = self._scatter(residuals)
        scores = self._contrast(residuals)[:-1] ** 2 / scatter[:-1]
        return float(np.sqrt(_mean(scores, axis=0) * scatter[-1]) * self._inflation)

    def expected_error(self) -> float:
        """Of `lift`, before the window."""
        placebos = self._contrast(self._outcome)[:-1]
        return float(np.sqrt(_mean(placebos**2, axis=0)) * self._inflation)

    def _with_usual_size(self, surprises: Floats) -> tuple[float, float]:
        """By the median, since earlier tests are among the placebos."""
        found = self._contrast(surprises)
        usual = np.abs(found[:-1][np.isfinite(found[:-1])])
        return float(found[-1]), float(1.4826 * np.median(usual)) if len(usual) else np.nan

    def _gaps(self, values: Floats) -> Floats:
        """(cities, weeks) over each city's own mean, then over the controls' in each week."""
        values = np.where(self._seen, values, np.nan)
        values = values - _mean(values[:, : self._before], axis=1)[:, None]
        if self._treated.all():
            return values
        return values - _mean(values, 0, (self._weights * ~self._treated)[:, None])

    def _adjusted(self, outcome: Floats, own: Floats, known: Floats) -> tuple[Floats, float]:
        """Less the part of `known` (cities, weeks, columns), by a ridge regression of weekly
        changes before the window; and how much worse that fit's variance is out of sample."""
        steps = np.diff(np.dstack([outcome, own, known])[:, : self._before], axis=1)
        steps[np.isnan(steps[..., 0])] = np.nan
        whole = np.isfinite(steps[..., 0])
        count = whole.sum()
        if not self._treated.all():
            steps, count = steps - _mean(steps, axis=0), count - whole.any(axis=0).sum()
        elif len(steps) > 1:  # what cities share is seen only once a week
            steps = _mean(steps, 0, self._level[:, None, None])[None]
            whole = np.isfinite(steps[..., 0])
            count = whole.sum()
        target, columns = steps[whole][:, 0], steps[whole][:, 1:]
        if count < RUN_IN:
            return outcome, 1.0
        spread = np.sqrt((columns**2).mean(axis=0))
        sizes = np.abs(np.dstack([own, known])).max(axis=(0, 1))
        scale = ratio(spread > 1e-9 * sizes, spread)
        columns = columns * scale
        gram = columns.T @ columns
        inverse = np.linalg.inv(gram + (1 + np.count_nonzero(scale)) * np.eye(len(gram)))
        slopes, freedom = scale * (inverse @ columns.T @ target), np.trace(inverse @ gram)
        return outcome - known @ slopes[1:], (count + freedom) / max(count - freedom, 1.0)

    def _terms(self, values: Floats) -> tuple[Floats, Floats]:
        """Each gap over its recent mean, (cities, windows), and the other `SPANS` likewise."""
        gaps, starts = self._gaps(values), self._starts
        sums, counts = (
            np.pad(np.cumsum(v, axis=1), ((0, 0), (1, 0)))
            for v in (np.nan_to_num(gaps), np.isfinite(gaps))
        )

        def mean(first: Ints, last: Ints) -> Floats:
            return ratio(sums[:, last] - sums[:, first], counts[:, last] - counts[:, first], np.nan)

        means = {span: mean(np.maximum(starts - span, 0), starts) for span in SPANS}
        longer = means[max(SPANS)]
        for span in sorted(SPANS, reverse=True):  # a longer span stands in for one with no rows
            longer = means[span] = np.where(np.isnan(means[span]), longer, means[span])
        recent, *others = means.values()
        return mean(starts, starts + self._weeks) - recent, np.dstack(others) - recent[..., None]

    def _waves(self, outcome: Floats, per_year: float) -> Floats:
        """What controls would share, where there are none: a steady drift and the year's wave.

        As (windows, 3), or (windows, 0) with controls or too few placebos to learn them from.
        """
        angle = 2 * np.pi * self._starts / per_year
        if self._treated.all():
            seen = int(np.isfinite(self._terms(outcome)[0][:, :-1]).any(axis=0).sum())
            if seen >= per_year and _placebo_count(seen, self._weeks) >= FOR_SEASONS:
                return np.column_stack([np.ones(len(angle)), np.sin(angle), np.cos(angle)])
        return np.zeros((len(angle), 0))

    def _unseasoned(self, surprises: Floats) -> Floats:
        """(cities, windows), less the `_waves` that the placebos show."""
        total = _mean(surprises[:, :-1], 0, self._weights[:, None])
        known = np.flatnonzero(np.isfinite(total))
        return surprises - self._seasons @ np.linalg.lstsq(self._seasons[known], total[known])[0]

    def _fitted_blend(self, outcome: Floats) -> Floats:
        target, terms = (part[:, :-1] for part in self._terms(outcome))
        whole = np.isfinite(target)
        gram = terms[whole].T @ terms[whole]
        # Toward the plain recent mean, by the weight of a few windows.
        ridge = np.trace(gram) * self._weeks / max(whole.sum(), 1) + 1e-18
        return np.linalg.solve(gram + ridge * np.eye(len(gram)), terms[whole].T @ target[whole])

    def _surprises(self, values: Floats) -> Floats:
        target, terms = self._terms(values)
        return self._unseasoned(target - terms @ self._blend)

    def _groups(self) -> list[Bools]:
        return [group for group in (self._treated, ~self._treated) if group.any()]

    def _contrast(self, surprises: Floats) -> Floats:
        """For each window, in the treated cities' total."""
        own, *controls = (_mean(surprises[g], 0, self._weights[g, None]) for g in self._groups())
        return self._scale * (own - sum(controls))

    def _scatter(self, residuals: Floats) -> Floats:
        """For each window, how widely cities differ within their groups, over the usual."""
        spare = len(residuals) - 2
        if self._treated.all() or not spare:
            return np.ones(residuals.shape[1])
        within = np.concatenate([residuals[g] - _mean(residuals[g], 0) for g in self._groups()])
        usual = _mean(within[:, :-1] ** 2, axis=1)[:, None]
        scatter = _mean(ratio(within**2, usual + 0.5 * _mean(usual, axis=0), np.nan), axis=0)
        scatter = np.nan_to_num(ratio(scatter, _mean(scatter[:-1], axis=0), np.nan), nan=1.0)
        return (spare * scatter + STEADY) / (spare + STEADY)


def _mean(values: Floats, axis: int, weights: Floats | float = 1.0) -> Floats:
    """Of those that are not NaN; NaN if there are none."""
    present = np.isfinite(values) * weights
    return ratio((np.nan_to_num(values) * present).sum(axis), present.sum(axis), np.nan)
