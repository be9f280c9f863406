"""A forecast of what a team will spend on one lever, from what it has spent.

    spend[city, period] = level[city] x running[city, period] x season[period] x growth[period]

The season and the growth are common to the cities. Each part rests on medians, so that no one cell
can move it far. Arrays are (cities, periods), with the newest period last and NaN where a figure is
missing.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from leverwise.arrays import Floats, ratio
from leverwise.budget.flights import flights_ahead, running

YEARS = 4  # of history that are read
SIGMA_PER_MAD = 1.4826  # for Gaussian noise
CLEAR = 2.0  # standard errors, within which a departure from the trend is no season
ODD = 2.5  # standard deviations from its neighbours, beyond which a figure is replaced by theirs
LEAST_NOISE = 0.01  # of the level
NEW_LEVEL = 0.01  # the chance that any one period starts a new level
USUAL_JUMP = 0.3  # of the level, when one does
TRIANGLE = [1.0, 2.0, 3.0, 2.0, 1.0]  # the weights by which a broad swing is smoothed


class Habit(NamedTuple):
    """A lever's spend is its `level` (cities,) times a shape (cities, periods)."""

    level: Floats
    past: Floats  # the shape in the periods of history, had the lever been running in all of them
    coming: Floats  # and in those to come, with zeros where it will be off


def habit(spend: Floats, ahead: int, year: int) -> Habit:
    """The habit behind a lever's past `spend`.

    Args:
        spend: Money, as (cities, periods).
        ahead: How many periods to forecast.
        year: How many make a year: 52 or 12.
    """
    lasting = 3 if year > 12 else 2  # periods that it takes for a change to be believed
    recent = spend[:, -YEARS * year :]
    on = running(recent, year)
    spent = np.where(on & (recent != 0), recent, np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of all-NaN slices
        shape = np.exp(_season_and_growth(_common_path(np.log(np.abs(spent))), ahead, year))
        level = _level(spent / shape[:-ahead], year // 2, lasting)
    past = np.pad(shape[:-ahead], (spend.shape[1] - recent.shape[1], 0), mode="edge")
    coming = shape[-ahead:] * flights_ahead(on, ahead, year, lasting)
    return Habit(level, np.broadcast_to(past, spend.shape), coming)


def _common_path(logs: Floats) -> Floats:
    """What the cities' `logs` share in each period, beyond each one's own size: (periods,)."""
    departures = logs - np.nanmedian(logs, axis=1, keepdims=True)
    middle = np.nanmedian(departures, axis=0)
    reach = ODD * SIGMA_PER_MAD * np.nanmedian(np.abs(departures - middle))
    return np.nanmean(departures.clip(middle - reach, middle + reach), axis=0)


def _season_and_growth(path: Floats, ahead: int, year: int) -> Floats:
    """The part of a log `path` that comes back or goes on: (periods + ahead,).

    Under a year of history shows neither.
    """
    time = np.arange(-len(path), ahead)
    if len(path) < year:
        return np.zeros(len(time))
    logs = pd.Series(path)
    slope = _slope(logs, year, year)
    level = logs - slope * time[:-ahead]
    # A running median keeps a lasting step and passes over a peak. At either end it is held.
    trend = level.rolling(year, min_periods=1).median()
    trend = trend.iloc[np.clip(logs.index + year // 2, year - 1, len(path) - 1)].to_numpy()
    season = _season(level - trend, year)[time % year]
    # One lasting step shows as growth from year to year, but in few changes over a quarter.
    gradual = _slope(logs - season[:-ahead], year // 4, year)
    goes_on = np.clip(2 * ratio(gradual, slope) - 0.5, 0, 1)  # from a quarter of it to three
    return season + goes_on * slope * time


def _slope(logs: pd.Series, lag: int, year: int) -> float:
    """The median change in one period, from those over a `lag` in the last two years."""
    changes = logs.diff(lag).tail(2 * year).dropna()
    return float(changes.median() / lag) if len(changes) >= year // 4 else 0.0


def _season(departures: pd.Series, year: int) -> Floats:
    """For each period of the coming year, as much of its past `departures` as is not noise.

    Broad swings and single periods are judged apart: a swing needs less proof than a spike.
    """
    if year <= 12:
        return _recurring(departures, year, unconfirmed_noise=0.0)
    broad = departures.rolling(3, center=True, min_periods=1).median()
    # By hand, since pandas' weighted windows import most of SciPy, which takes a second.
    sums = np.convolve(broad.fillna(0.0), TRIANGLE, "same")
    weights = np.convolve(broad.notna(), TRIANGLE, "same")
    broad = pd.Series(ratio(sums, weights), departures.index)
    broad = broad.where(departures.notna())
    sharp = departures - broad
    # Those two filters leave independent noise with about two thirds of the size that they remove.
    noise = 2 / 3 * SIGMA_PER_MAD * sharp.abs().median()
    return _recurring(broad, year, noise) + _recurring(sharp, year, np.inf)


def _recurring(departures: pd.Series, year: int, unconfirmed_noise: float) -> Floats:
    """The median over years, shrunk by its noise: (year,), starting with the coming period.

    Args:
        departures: From the trend, for each past period.
        year: How many periods make one.
        unconfirmed_noise: The standard deviation to assume at a time of year that has come once.
    """
    padded = np.pad(departures.to_numpy(), (-len(departures) % year, 0), constant_values=np.nan)
    years = padded.reshape(-1, year)
    count = np.isfinite(years).sum(axis=0)
    # Where two years disagree, a flat third one sides with the milder.
    typical = np.nanmedian(np.vstack([years, np.where(count % 2, np.nan, 0.0)]), axis=0)
    noise = SIGMA_PER_MAD * departures.diff(year).abs().median() / np.sqrt(2)
    error = np.where(count > 1, noise / np.sqrt(count.clip(1)), np.fmax(noise, unconfirmed_noise))
    # Breiman's garrote: it leaves a clear peak almost whole.
    kept = 1 - ratio((CLEAR * np.nan_to_num(error, posinf=1e6)) ** 2, typical**2, 1.0)
    return typical * kept.clip(min=0)


def _level(adjusted: Floats, window: int, lasting: int) -> Floats:
    """Each city's present level (cities,), from the last `window` periods in which it ran.

    A change in all cities at once shows sooner in what they share than in any one of them.
    """
    if (adjusted < 0).any():
        return _present_level(adjusted, window, lasting)
    sizes = np.nanmedian(_latest(adjusted, window), axis=1, keepdims=True)
    common = np.exp(_common_path(np.log(adjusted / sizes)))[None]
    own = _present_level(adjusted / common, window, lasting)
    return own * _present_level(common, window, lasting)


def _present_level(series: Floats, window: int, lasting: int) -> Floats:
    """The mean of each row since its last change of level, averaged over when that may have been.

    It is a product partition model (Barry and Hartigan, 1993), in which each level holds for at
    least `lasting` periods. A row with no figure has a level of zero.
    """
    values = _latest(series, window)
    size = np.nanmedian(np.abs(values), axis=1, keepdims=True)
    steps = np.nanmedian(np.abs(np.diff(values, axis=1)), axis=1, keepdims=True)
    noise = np.nan_to_num(np.fmax(SIGMA_PER_MAD * steps / np.sqrt(2), LEAST_NOISE * size), nan=1.0)
    values = _without_odd_figures(values, noise, lasting) / noise
    occam = np.minimum(noise / (USUAL_JUMP * size), 1.0)

    def running_total(terms: Floats) -> Floats:
        return np.pad(np.nancumsum(terms, axis=1), ((0, 0), (1, 0)))

    counts, sums, squares = map(running_total, (1.0 * np.isfinite(values), values, values**2))
    # Of the periods before each one, on the supposition that a level ends there.
    log_evidence = np.zeros(counts.shape)
    for end in range(1, counts.shape[1]):
        count = counts[:, end, None] - counts[:, :end]
        means = ratio(sums[:, end, None] - sums[:, :end], count)
        misfit = squares[:, end, None] - squares[:, :end] - count * means**2
        weights = log_evidence[:, :end] - misfit / 2 - np.log(count.clip(1)) / 2
        is_first = counts[:, :end] == 0
        is_allowed = ~is_first & (count >= lasting)
        weights[:, 1:] += np.where(is_allowed, np.log(NEW_LEVEL * occam), -np.inf)[:, 1:]
        log_evidence[:, end] = np.logaddexp.reduce(weights, axis=1)
    chances = np.exp(weights - log_evidence[:, -1:])
    return (chances * means).sum(axis=1) * noise[:, 0]


def _latest(series: Floats, window: int) -> Floats:
    """Each row's last `window` figures that are not missing, with NaN in front if it has fewer."""
    order = np.argsort(np.isfinite(series), axis=1, kind="stable")
    return np.take_along_axis(series, order[:, -window:], axis=1)


def _without_odd_figures(values: Floats, noise: Floats, lasting: int) -> Floats:
    """Hampel's filter. A change that has held for `lasting` periods passes it."""
    width = min(2 * lasting - 1, values.shape[1])
    medians = np.nanmedian(sliding_window_view(values, width, axis=1), axis=-1)
    ends = (width // 2, width - 1 - width // 2)
    around = np.pad(medians, ((0, 0), ends), mode="edge")
    return np.where(np.abs(values - around) > ODD * noise, around, values)
