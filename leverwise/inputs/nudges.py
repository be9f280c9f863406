"""What the plans' random nudges measure, with no model of the response.

A nudge moves spend and nothing else, so it is an instrument for spend (two-stage least squares).
That stays right when people edit a plan. When they ignore it, the error is simply very large.
"""

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.inputs.plans import plan_columns
from leverwise.tables.panel import Schema

FEWEST = 8  # nudges of a lever: fewer cannot show their own error
FIRST_STAGE = 0.3  # the least share of a nudge that must have reached spend


def read_nudges(features: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """For each lever with enough nudges: their `count`, and the `iob` within the week with its
    `std_error`."""
    rows = features[features["outcome"].notna() & (features["level"] > 0)]
    level = rows[["level"]].to_numpy()
    nudges = rows.reindex(columns=plan_columns(schema, "nudge")).fillna(0).to_numpy() / level
    counts = (nudges != 0).sum(axis=0)
    if not (used := counts >= FEWEST).any():
        return pd.DataFrame(columns=["count", "iob", "std_error"], dtype=float)

    # What was known beforehand only takes noise away. So do week effects, given enough cities.
    spend = rows[schema.spend_columns]
    before = spend.groupby(rows["city"]).shift().fillna(spend).to_numpy()
    outcomes = rows[["last_outcome", "month_outcome", "mean_outcome"]].to_numpy()
    numbers = rows[schema.number_columns]
    known = [
        np.hstack([before, outcomes]) / level,
        numbers,
        numbers.groupby(rows["city"]).shift().fillna(numbers),
    ]
    groups = rows["week"] if rows["city"].nunique() > 2 * used.sum() + 2 else rows["city"]

    def centred(values: Floats) -> Floats:
        return values - pd.DataFrame(values).groupby(groups.to_numpy()).transform("mean").to_numpy()

    controls = centred(np.hstack(known))
    controls /= np.maximum(controls.std(axis=0), 1e-12)
    outcome, spent, nudged = (
        values - controls @ np.linalg.lstsq(controls, values)[0]
        for values in map(
            centred, (rows[["outcome"]].to_numpy() / level, spend.to_numpy() / level, nudges)
        )
    )
    used &= (nudged * spent).sum(axis=0) > FIRST_STAGE * (nudged**2).sum(axis=0)
    spent, nudged = spent[:, used], nudged[:, used]
    moved = nudged.T @ spent
    # Levers that were only ever nudged against each other cannot be told apart.
    weights = np.linalg.inv(moved + 1e-9 * np.diag(np.diag(moved))) @ nudged.T
    iob = weights @ outcome
    errors = (outcome - spent @ iob)[:, 0]
    robust, plain = (weights**2) @ errors**2, (weights**2).sum(axis=1) * errors.var()
    spare = max(1 - (controls.shape[1] + groups.nunique() + used.sum()) / len(rows), 0.05)
    columns = {
        "count": counts[used],
        "iob": iob[:, 0],
        "std_error": np.sqrt(np.maximum(robust, plain) / spare),
    }
    return pd.DataFrame(columns, index=np.array(schema.levers)[used])
