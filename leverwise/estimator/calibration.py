"""Lever by lever: what tests and nudges measured, beside what a model says they would have."""

import numpy as np
import pandas as pd
import torch

from leverwise.arrays import Floats, Ints, ratio
from leverwise.estimator.model import Predictions
from leverwise.estimator.priors import PRIORS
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
    schema = predictions.grid.scaling.schema
    rows = predictions.rows[~predictions.rows["discounted"]]
    past = rows.dropna(subset=["outcome", "level"]).sort_values("week")
    tests = predictions.tests(evidence)
    predicted = predictions.iob(evidence)
    members = evidence.members("lever")
    # A joint test says little of any one of its levers.
    variance = tests.variance(torch.tensor(predicted)).numpy() * [len(m) ** 2 for m in members]
    found = evidence.readouts[["iob"]].assign(lever=members, predicted=predicted, tests=1, nudges=0)
    found["weight"] = tests.recency.numpy() / variance
    for place, step in enumerate(schema.steps):  # it counts as the outcome that it brings
        elasticity = max(float(predictions.values["worth"][place, 0]), PRIORS.usual_worth)
        sizes = predictions.grid.size.sum() / predictions.grid.heads.series(step).size.sum()
        worth = elasticity * float(sizes)
        is_of_it = evidence.readouts["outcome"] == step
        found.loc[is_of_it, ["iob", "predicted", "weight"]] *= [worth, worth, worth**-2]
    began = evidence.readouts["start"].fillna(evidence.readouts["week"])
    found["periods"] = 1 + np.asarray(schema.calendar.between(began, evidence.readouts["week"]))
    entries = found.explode("lever").to_dict("records")

    for read in read_nudges(rows, schema).itertuples() if nudges else ():
        column = plan_columns(schema, "nudge")[schema.levers.index(read.Index)]
        cells = past[past[column].abs() > 0].tail(SAMPLED).assign(lever=read.Index)
        precision = (cells[column] / cells["level"]) ** 2
        mean = np.average(_slopes(predictions, cells), weights=precision)
        entry = {"lever": read.Index, "iob": read.iob, "predicted": mean, "tests": 0, "periods": 1}
        entries.append(entry | {"nudges": read.count, "weight": read.std_error**-2})

    found = pd.DataFrame(entries, columns=found.columns).set_index("lever").astype(float)
    averaged = ["iob", "predicted", "periods"]
    found[averaged] = found[averaged].mul(found["weight"], axis=0)
    sums = found.groupby("lever").sum().reindex(schema.levers, fill_value=0)
    table = sums[["tests", "nudges"]].astype(int)
    table["measured"] = ratio(sums["iob"], sums["weight"], np.nan)
    table["std_error"] = ratio(1, np.sqrt(sums["weight"]), np.nan)
    table["predicted"] = ratio(sums["predicted"], sums["weight"], np.nan)

    periods = ratio(sums["periods"], sums["weight"], 1.0).round().astype(int)
    size = table["measured"].abs().clip(_typical_return(predictions, past, periods))
    table["informative"] = table["std_error"] <= INFORMATIVE * size
    return table.reset_index()


def _typical_return(predictions: Predictions, past: pd.DataFrame, periods: Ints) -> Floats:
    """What tests of so many `periods` (n,) would measure, as a mean over all the latest spend."""
    schema = predictions.grid.scaling.schema
    newest = past.tail(SAMPLED // len(schema.levers))
    cells = newest.merge(pd.DataFrame({"lever": schema.levers}), how="cross")
    spend = np.abs(newest[schema.spend_columns].to_numpy())
    at_once = (np.abs(_slopes(predictions, cells)).reshape(spend.shape) * spend).sum(axis=0)
    # A test sees what each of its periods' money brings before it ends.
    lags = predictions.response.numpy().lags()
    seen = lags.cumsum(axis=1).cumsum(axis=1) / (1 + np.arange(lags.shape[1]))
    growth = ratio(seen[:, periods.clip(1, lags.shape[1]) - 1], lags[:, :1], 1.0)
    return ratio(at_once @ np.abs(growth), spend.sum())


def _slopes(predictions: Predictions, cells: pd.DataFrame) -> Floats:
    """The model's return within the week, for rows of `week, city, lever`."""
    tests = cells[["week", "city", "lever"]].assign(kind="marginal", iob=0.0, std_error=1.0)
    return predictions.iob(Evidence.of(tests.reindex(columns=[*COLUMNS]).reset_index(drop=True)))
