"""Write the tutorial's four files into the working folder: a simulated retailer's daily exports."""

import numpy as np
import pandas as pd

DAYS = pd.date_range("2024-09-30", "2026-10-04")
# For each campaign: its usual daily spend, its true marginal ROI there, and its first and last day.
CAMPAIGNS = {
    "google": {
        "Shopping": (2600, 3.4, None, None),
        "Search - generic": (2500, 2.6, None, None),
        "Search - competitors": (1200, 1.2, None, None),
        "Performance Max": (2000, 2.4, "2025-03-03", None),
        "Display": (1000, 0.9, None, "2026-01-18"),
        "YouTube": (1300, 1.7, "2026-01-19", None),
    },
    "meta": {
        "Prospecting - broad": (2600, 1.5, None, None),
        "Lookalikes": (2000, 1.0, None, None),
        "Retargeting": (1800, 0.5, None, None),
        "Catalogue": (1500, 1.9, "2025-06-02", None),
        "Summer sale": (1500, 1.1, "2026-06-01", "2026-08-30"),
        "Autumn range": (1000, 1.4, "2026-10-03", None),
    },
}
EXAGGERATION = {"google": 1.3, "meta": 2.5}
CARRY_OVER = {"google": 0.2, "meta": 0.6}  # from one day to the next
TESTS = [("google", "2026-02-02"), ("meta", "2026-04-06"), ("meta", "2026-07-06")]
TEST_DAYS = 42
ORDER = 60  # the value of a typical one

rng = np.random.default_rng(0)


def by_week(spread: float) -> np.ndarray:
    return rng.lognormal(0, spread, len(DAYS) // 7).repeat(7)


def earned(platform: str, spend: pd.DataFrame) -> pd.DataFrame:
    """Each campaign's. Returns diminish as a logarithm of the spend, and fade geometrically."""
    usual, roi, _, _ = pd.DataFrame(CAMPAIGNS[platform]).to_numpy()
    effect = np.log1p(spend / usual.astype(float)) * (2 * roi * usual).astype(float)
    return effect.ewm(alpha=1 - CARRY_OVER[platform], adjust=False).mean()


spends = {}
for platform, campaigns in CAMPAIGNS.items():
    spends[platform] = pd.DataFrame(0.0, DAYS, [*campaigns])
    together = by_week(0.2)
    for name, (usual, _, first, last) in campaigns.items():
        daily = usual * together * by_week(0.2) * rng.lognormal(0, 0.05, len(DAYS))
        spends[platform].loc[first:last, name] = pd.Series(daily, DAYS)

tests = []
for platform, start in TESTS:  # each halves a platform's spend
    window = pd.date_range(start, periods=TEST_DAYS)
    before = spends[platform].copy()
    spends[platform].loc[window] /= 2
    change = (spends[platform] - before).to_numpy().sum()
    lift = (earned(platform, spends[platform]) - earned(platform, before)).loc[window]
    error = 0.15 * abs(change)
    figures = [change, lift.to_numpy().sum() + rng.normal(0, error), error]
    tests.append([platform, start, window[-1].date(), *map(round, figures)])
columns = ["Channel", "Start", "End", "Spend change", "Lift", "Std error"]
pd.DataFrame(tests, columns=columns).to_csv("tests.csv", index=False)

HEADERS = {
    "google": ["Day", "Campaign", "Cost", "Conversions", "Conv. value"],
    "meta": [
        "Day",
        "Campaign name",
        "Amount spent (GBP)",
        "Purchases",
        "Purchases conversion value",
    ],
}
december = np.exp(-0.5 * ((DAYS.dayofyear.to_numpy() - 345) / 14) ** 2)
weekday = np.array([1.05, 1.0, 1.0, 0.98, 0.95, 0.95, 1.07])[DAYS.dayofweek]
sales = 130_000 * (1 + 0.3 * december) * weekday * rng.lognormal(0, 0.03, len(DAYS))
for platform, spend in spends.items():
    true = earned(platform, spend)
    sales = sales + true.sum(axis=1)
    # A platform exaggerates in all, and a little more for some campaigns than for others.
    claimed = true * EXAGGERATION[platform] * rng.lognormal(0, 0.15, true.shape[1])
    orders = pd.DataFrame(rng.poisson(claimed / ORDER), DAYS, spend.columns)
    value = orders * ORDER * rng.lognormal(0, 0.1, orders.shape)
    export = pd.concat([each.stack() for each in (spend, orders, value)], axis=1).reset_index()
    export = export[export[0] > 0].set_axis(HEADERS[platform], axis=1)
    export.round(2).to_csv(f"{platform}.csv", index=False)
sales.round(2).rename("Net sales").rename_axis("Day").to_csv("shop.csv")
