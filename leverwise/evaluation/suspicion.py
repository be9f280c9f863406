"""Evidence that cannot be right, found without the model that it would train.

Planners' foresight makes history disagree with sound tests by a factor of a few, so only far larger
conflicts count. Each function gives a sentence for each column under suspicion.
"""

import numpy as np
import pandas as pd

from leverwise.arrays import Z90, ratio
from leverwise.estimator.calibration import calibration
from leverwise.estimator.model import Predictions
from leverwise.evaluation.restatement import RESTATED
from leverwise.experiments.evidence import Evidence
from leverwise.tables.anomalies import erratic_outcomes
from leverwise.tables.panel import Schema
from leverwise.tables.trials import KEYS

SURE = 3.0  # standard errors
# Factors above and below what history and the other levers' tests suggest.
TOO_LARGE = 8.0
TOO_SMALL = 20.0
CHANGED = 2.5  # times the return that earlier tests had settled


def broken_outcomes(features: pd.DataFrame, schema: Schema) -> dict[str, str]:
    """The outcome's column, if its newest figures are erratic.

    A model's trial cannot show that, since they spoil its rivals' forecasts as much as its own.
    """
    finding = erratic_outcomes(features, schema)
    return {schema.outcome: finding} if finding else {}


def implausible_tests(features: pd.DataFrame, schema: Schema, evidence: Evidence) -> dict[str, str]:
    """Levers whose tests, taken together, do not fit the outcome's size or its history."""
    tests = evidence.readouts[evidence.readouts["lever"].isin(schema.levers)]
    tests = tests[tests["outcome"] == ""]  # a part of the outcome may get any part of a return
    if tests.empty:
        return {}
    weight = tests["std_error"] ** -2
    precision = weight.groupby(tests["lever"]).sum()
    means = (weight * tests["iob"]).groupby(tests["lever"]).sum() / precision
    errors = precision**-0.5
    history, found = _history(features, schema), {}
    slope, reach = history["slope"], 2 * history["std_error"]
    least, most = (
        np.average((slope.abs() + r).clip(lower=0), weights=history["spend"] + 1e-300)
        for r in (-reach, reach)
    )
    for lever, mean in means.items():
        margin, own = SURE * errors[lever], history.loc[lever]
        others = (means.abs() - 2 * errors).clip(lower=0).drop(lever).median()
        largest = np.nanmax([most, abs(own["slope"]) + reach[lever], others])
        said = f"The tests of {lever!r} measure a return of {mean:.3g} ± {Z90 * errors[lever]:.2g}"
        if (abs(mean) - margin) * own["spend"] > 2:
            found[lever] = f"{said}: at that rate it would bring more than the whole outcome."
        elif abs(mean) - margin > TOO_LARGE * largest:
            found[lever] = f"{said}, and history allows no more than about {most:.3g}."
        elif (abs(mean) + margin) * TOO_SMALL < (usual := np.nanmax([least, others])):
            found[lever] = f"{said}, where returns are otherwise about {usual:.3g}."
        elif mean + margin < 0 < own["slope"] + reach[lever]:
            found[lever] = f"{said}, and history shows no such harm."
    return found


def changed_tests(champion: Predictions, evidence: Evidence) -> dict[str, str]:
    """Levers whose earlier tests now read differently, or whose new ones contradict those."""
    model, tests, found = champion.model, evidence.readouts, dict[str, str]()
    fresh = calibration(champion, evidence.where(tests["week"] > model.last_week), nudges=False)
    old = calibration(champion, evidence.where(tests["week"] <= model.last_week), nudges=False)
    if model.calibration is None:  # stored format 1
        return found
    then = model.calibration[model.calibration["informative"] & (model.calibration["tests"] > 0)]
    # A test that was added for a past week is new evidence. One that has moved is not.
    again = tests.merge(model.seen, on=KEYS, suffixes=("", "_then"))
    again = again.drop_duplicates(KEYS, keep=False).set_index("lever")
    moved = (again["iob"] - again["iob_then"]).abs() > 2 * again["std_error"]
    moved = moved.groupby("lever").mean()
    for before in then.itertuples():
        lever, new, now = before.lever, fresh.loc[before.Index], old.loc[before.Index]
        gap = abs(new["measured"] - new["predicted"])
        larger = max(abs(new["measured"]), abs(new["predicted"]))
        allowed = RESTATED * abs(before.measured) + SURE * before.std_error
        if abs(now["measured"] - before.measured) > allowed or moved.get(lever, 0) > 0.5:
            found[lever] = (
                f"The past tests of {lever!r} have been restated: they measured "
                f"{before.measured:.3g} for the champion, and {now['measured']:.3g} now."
            )
        elif gap > (1 - 1 / CHANGED) * larger + SURE * np.hypot(new["std_error"], before.std_error):
            found[lever] = (
                f"The new tests of {lever!r} measure {new['measured']:.3g}, where all before them "
                f"led the champion to expect {new['predicted']:.3g}."
            )
    return found


def _history(features: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Each lever's `spend` over the outcome, and the plain `slope` of the outcome's weekly changes
    on its own, foresight and all, with a `std_error`."""
    rows = features[features["outcome"].notna() & (features["level"] > 0)]
    amounts = ["outcome", *schema.spend_columns]
    steps = rows.groupby("city")[amounts + schema.number_columns].diff()
    steps[amounts] = steps[amounts].div(rows["level"], axis=0)
    changes = steps.dropna().to_numpy()
    scale = np.sqrt(np.square(changes[:, 1:]).sum(axis=0))
    design, count = ratio(changes[:, 1:], scale), len(schema.levers)
    inverse = np.linalg.inv(design.T @ design + 1e-6 * np.eye(len(scale)))
    weights = inverse @ design.T @ changes[:, 0]
    variance = np.square(changes[:, 0] - design @ weights).sum() / max(len(changes) - len(scale), 1)
    spend = rows[schema.spend_columns].abs().sum().to_numpy() / rows["outcome"].abs().sum()
    columns = {
        "spend": spend,
        "slope": ratio(weights, scale)[:count],
        "std_error": ratio(np.sqrt(variance * inverse.diagonal()), scale)[:count],
    }
    return pd.DataFrame(columns, index=schema.levers)
