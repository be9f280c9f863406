"""How far each platform's comparisons of its campaigns hold for what they truly cause.

The outcome cannot tell dozens of campaigns apart, but it can answer one question for each lever:
when money moved toward the campaigns that the platform favours, did it rise by as much as that
implies? A platform either ranks its campaigns with some truth, or its figures are noise.
"""

from statistics import NormalDist

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from leverwise.arrays import Floats, ratio
from leverwise.campaigns.reports import PLANNED, SPREAD, Reports, log_density
from leverwise.tables.panel import EVERYWHERE, Panel, sizes_of

# The share of the reported differences that is real, if any of it is.
BORNE_OUT = NormalDist(0.8, 0.3)
# The share of a business's platforms whose figures have some truth. They rest on the same tracking,
# so each one's record counts for the others too.
SHARES = betaincinv(1.6, 0.4, (np.arange(50) + 0.5) / 50)  # a beta distribution's quantiles
HUBER = 2.0  # standard deviations, beyond which a week counts for less


def trust(reports: Reports, panel: Panel, returns: Floats, lags: Floats) -> pd.DataFrame:
    """The `levers` of the reports, with `trust`, from 0 to 1, and its `trust_error`.

    Args:
        reports: The platforms'.
        panel: The history.
        returns: Each of its levers' marginal return, by the fitted model: (levers,).
        lags: The share of each one's effect that comes in each period: (levers, lags).
    """
    found, error = _measured(reports, panel, returns, lags)
    luck = reports.levers["luck"].to_numpy()
    if_noise = log_density(found, 0, np.hypot(error, luck))
    error = np.hypot(error, luck * np.sqrt(1 - BORNE_OUT.mean))
    if_true = log_density(found, BORNE_OUT.mean, np.hypot(BORNE_OUT.stdev, error))
    odds = np.exp((if_true - if_noise).clip(-30, 30)) * reports.levers["responds"].to_numpy()
    either = SHARES[:, None] * odds + 1 - SHARES[:, None]
    log_weights = np.log(either).sum(axis=1)
    weights = np.exp(log_weights - log_weights.max())
    is_true = np.average(SHARES[:, None] * odds / either, axis=0, weights=weights)

    learned = BORNE_OUT.variance / (BORNE_OUT.variance + error**2)
    mean = (BORNE_OUT.mean + learned * (found - BORNE_OUT.mean)).clip(0, 1)
    variance = is_true * ((1 - learned) * BORNE_OUT.variance + (1 - is_true) * mean**2)
    return reports.levers.assign(trust=is_true * mean, trust_error=np.sqrt(variance))


def worth(campaigns: pd.DataFrame, reports: Reports, levers: pd.DataFrame) -> pd.DataFrame:
    """The `campaigns` that run, with what is believed of each one at its present spend.

    `worth` is its marginal return over that of a campaign with no figures, and `doubt` the standard
    deviation of its logarithm. `levers` are those that `trust` gave.
    """
    rows = campaigns.merge(reports.campaigns, how="left").merge(levers, how="left")
    moved = (rows["daily"] / rows["usual"]) ** ((rows["elasticity"] - 1) * rows["reliability"])
    explained = (rows["trust"] * rows["reliability"]).fillna(0)
    return rows.assign(
        worth=(1 + rows["trust"] * (rows["quality"] * moved - 1)).fillna(1).clip(lower=0.01),
        doubt=SPREAD * np.sqrt(1 - explained.clip(upper=BORNE_OUT.mean)),
    )


def _measured(
    reports: Reports, panel: Panel, returns: Floats, lags: Floats
) -> tuple[Floats, Floats]:
    """For each reported lever: the outcome's answer, and its standard error.

    It is the coefficient on what the qualities should have added. Every lever's spend, the context
    and the season stand beside that, so it rests on changes of the mix alone.
    """
    schema = panel.schema
    history = panel.history
    sizes = sizes_of(history)
    weeks = schema.calendar.span(history["week"].min(), history["week"].max())

    def table(rows: pd.DataFrame, column: str) -> Floats:
        """As (cities, weeks), with NaN where there is no row."""
        wide = rows.pivot(index="city", columns="week", values=column)
        if [*wide.index] == [EVERYWHERE]:  # a national buy
            return np.outer(sizes / sizes.sum(), wide.reindex(columns=weeks))
        return wide.reindex(index=sizes.index, columns=weeks).to_numpy(float)

    def effect(money: Floats, lever: int) -> Floats:
        money = np.nan_to_num(money) / sizes.to_numpy()[:, None]
        from scipy.signal import lfilter  # which takes half a second

        return lfilter(lags[lever], [1], money - money[:, :1])

    asked = []
    others = [effect(table(history, c), i) for i, c in enumerate(schema.spend_columns)]
    for lever in reports.levers.itertuples():
        place = schema.levers.index(lever.lever)
        own = reports.weeks[reports.weeks["lever"] == lever.lever]
        average_return = returns[place] / np.clip(lever.elasticity, *PLANNED)
        asked.append(average_return * effect(table(own, "apart"), place))
        others.append(effect(table(own, "alike"), place))
    others += [np.nan_to_num(_by_city(history, column, weeks)) for column in schema.number_columns]
    years = np.arange(len(weeks)) / schema.calendar.per_year + np.zeros((len(sizes), 1))
    others += [years, *(wave(2 * np.pi * k * years) for wave in (np.sin, np.cos) for k in (1, 2))]
    outcome = _by_city(history, "outcome", weeks) / sizes.to_numpy()[:, None]
    if "ignored" in history:
        outcome[_by_city(history, "ignored", weeks) > 0] = np.nan
    return _regressed(outcome, np.stack([*asked, *others], axis=-1), len(asked))


def _by_city(history: pd.DataFrame, column: str, weeks: pd.DatetimeIndex) -> Floats:
    wide = history.pivot(index="city", columns="week", values=column)
    return wide.reindex(columns=weeks).to_numpy(float)


def _regressed(outcome: Floats, terms: Floats, asked: int) -> tuple[Floats, Floats]:
    """The first so many coefficients and their errors, with each city's level and AR(1) noise.

    The `outcome` is (cities, weeks), and the `terms` are (cities, weeks, terms).
    """
    both = np.concatenate([outcome[..., None], terms], axis=-1)
    is_known = np.isfinite(outcome[:, 1:] + outcome[:, :-1])
    city = is_known.nonzero()[0]
    now, before = (
        pd.DataFrame(part[is_known]).groupby(city).transform("mean").rsub(part[is_known]).to_numpy()
        for part in (both[:, 1:], both[:, :-1])
    )
    freedom = len(city) - len(outcome) - terms.shape[-1]
    if freedom < terms.shape[-1]:
        return np.zeros(asked), np.full(asked, 1e3)
    memory = 0.5
    weights = np.ones(len(city))
    for _ in range(4):
        rows = (now - memory * before) * np.sqrt(weights)[:, None]
        scale = np.linalg.norm(rows[:, 1:], axis=0) + 1e-12
        scaled = rows[:, 1:] / scale
        # A hair of ridge gives a term that never varied a vast error, where it would have none.
        inverse = np.linalg.inv(scaled.T @ scaled + 1e-9 * np.eye(len(scale)))
        coefficients = inverse @ scaled.T @ rows[:, 0] / scale
        left, left_before = (part @ np.append(1, -coefficients) for part in (now, before))
        memory = float(ratio(left @ left_before, left_before @ left_before).clip(0, 1))
        misses = np.abs(left - memory * left_before)
        weights = ratio(HUBER * 1.48 * np.median(misses), misses, 1.0).clip(1e-6, 1)
    variance = np.square(rows @ np.append(1, -coefficients)).sum() / freedom
    error = np.sqrt(variance * inverse.diagonal()) / scale
    return coefficients[:asked], error[:asked].clip(0.01, 1e3)
