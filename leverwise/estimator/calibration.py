"""Lever by lever: what tests and nudges measured, beside what a model says they would have."""

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, ratio
from leverwise.estimator.likelihoods.tests import WEEKLY_SPREAD
from leverwise.estimator.model import Predictions
from leverwise.experiments.evidence import COLUMNS, Evidence
from leverwise.inputs.nudges import read_nudges
from leverwise.inputs.plans import plan_columns

INFORMATIVE = 0.5  # the largest standard error, over the return, that counts as measuring it
SAMPLED = 500  # cells over which a model's return is averaged


def calibration(predictions: Predictions, evidence: Evidence, nudges: bool = True) -> pd.DataFrame:
    """A row for each `lever`. Evidence counts by its precision and its age, not by its rows.

    `tests` and `nudges` count them. `measured`, its `std_error` and `predicted` are their weighted
    means. `informative` says whether that error is small beside a typical return.
    """
    rows, schema = predictions.rows, predictions.grid.scaling.schema
    tests, members = predictions.tests(evidence), evidence.members("lever")
    found = evidence.readouts[["iob"]].assign(
        lever=members, predicted=predictions.iob(evidence), tests=1, nudges=0
    )
    # A joint test says little of any one of its levers.
    variance = evidence.readouts["std_error"] ** 2 + (WEEKLY_SPREAD * found["predicted"]) ** 2
    found["weight"] = tests.fade.numpy() / variance / np.array([*map(len, members)], float) ** 2
    found = found.explode("lever")

    past = rows[rows["outcome"].notna() & rows["level"].notna()]
    for lever, read in read_nudges(rows, schema).iterrows() if nudges else ():
        size = (
            past[plan_columns(schema, "nudge")[schema.levers.index(lever)]] / past["level"]
        ) ** 2
        cells = past[size > 0].sort_values("week").tail(SAMPLED).assign(lever=lever)
        predicted = np.average(_slopes(predictions, cells), weights=size[cells.index])
        entry = {"lever": lever, "iob": read["iob"], "predicted": predicted, "tests": 0}
        entry |= {"nudges": read["count"], "weight": read["std_error"] ** -2}
        found = pd.concat([part for part in (found, pd.DataFrame([entry])) if len(part)])

    found[["iob", "predicted"]] = found[["iob", "predicted"]].mul(found["weight"], axis=0)
    sums = (
        found.set_index("lever")
        .astype(float)
        .groupby("lever")
        .sum()
        .reindex(schema.levers, fill_value=0)
    )
    measured, error = (
        ratio(sums["iob"], sums["weight"], np.nan),
        ratio(1, np.sqrt(sums["weight"]), np.nan),
    )
    newest = past.sort_values("week").tail(max(SAMPLED // len(schema.levers), 1))
    cells = newest.merge(pd.DataFrame({"lever": schema.levers}), how="cross")
    spend = np.abs(newest[schema.spend_columns].to_numpy()).ravel() + 1e-300
    typical = np.average(np.abs(_slopes(predictions, cells)), weights=spend) if len(cells) else 0.0
    return pd.DataFrame(
        {
            "lever": schema.levers,
            "tests": sums["tests"].to_numpy(int),
            "nudges": sums["nudges"].to_numpy(int),
            "measured": measured,
            "std_error": error,
            "predicted": ratio(sums["predicted"], sums["weight"], np.nan),
            "informative": error <= INFORMATIVE * np.fmax(np.abs(measured), typical),
        }
    )


def _slopes(predictions: Predictions, cells: pd.DataFrame) -> Floats:
    """The model's return within the week, for rows of `week, city, lever`."""
    tests = cells[["week", "city", "lever"]].assign(kind="marginal", iob=0.0, std_error=1.0)
    tests = tests.reindex(columns=[*COLUMNS]).reset_index(drop=True)
    return predictions.iob(Evidence.of(tests))
