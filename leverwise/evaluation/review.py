"""The figures by which the gate judges the data, the champion, and the plan to publish."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, ratio
from leverwise.budget.limits import Limits
from leverwise.config import Config
from leverwise.experiments.evidence import Evidence
from leverwise.optimizer.admm import nearest_plan, solve
from leverwise.optimizer.questions import QUICK
from leverwise.planning.posing import pose, smooth
from leverwise.smoothing.distil import Student
from leverwise.tables.panel import Panel, Schema

if TYPE_CHECKING:
    from leverwise.estimator.model import Estimator

RECENT = 13  # weeks


def review_data(
    features: pd.DataFrame,
    schema: Schema,
    evidence: Evidence,
    config: Config,
    champion: "Estimator | None",
) -> dict[str, Any]:
    """`suspicions` by column, and the `champion`'s standing: whether its history was `restated`,
    the levers whose latest spend is `doubted`, and its `calibration` on the sound evidence."""
    from leverwise.estimator.calibration import calibration
    from leverwise.evaluation import restatement, suspicion

    found, standing = suspicion.implausible_tests(features, schema, evidence), None
    trusted, rewritten = config.gate.trusted_levers, {}
    if champion:
        restated, apart = restatement.restated_history(champion, features, config)
        found, standing = apart | found, {"restated": restated, "calibration": []}
        if not restated:
            predictions = champion.on(features)
            found = suspicion.changed_tests(predictions, evidence) | found
            found = (rewritten := restatement.rewritten_weeks(champion, features)) | found
            table = calibration(predictions, evidence)
            sound = ~table["lever"].isin(found.keys() - trusted)
            standing["calibration"] = table[sound].to_dict("records")
    swapped = restatement.swapped_levers(features, schema, champion and champion.last_week)
    found = {lever: reason for lever, reason in (swapped | found).items() if lever not in trusted}
    if standing:
        standing["doubted"] = sorted((rewritten | swapped).keys() & found.keys() & {*schema.levers})
    return {"suspicions": found, "champion": standing}


def review_plan(student: Student, plan: Floats, limits: Limits, panel: Panel) -> dict[str, Any]:
    """A plan beside what its model did not produce: the outcome's size, the spend seen, and the
    measured returns. Gains are over the allowed plan nearest the reference."""
    surfaces, teacher, start = student.surfaces, student.teacher, nearest_plan(limits)
    cities, spent = limits.index["city"], panel.reported.groupby("city")[panel.schema.spend_columns]
    recent = panel.history.groupby("city").tail(RECENT)
    usual = recent["outcome"].abs().groupby(recent["city"]).mean().reindex(cities)
    most = np.maximum(spent.max().reindex(cities).fillna(0).to_numpy(), start)
    gain = float((surfaces.lift(plan) - surfaces.lift(start)).sum())
    table = teacher.calibration
    figures = {
        "gain": gain,
        "usual_outcome": float(usual.fillna(usual.median()).sum()),
        # Money in cells that it more than doubles. A cell that never spent is the user's to open.
        "unseen_share": float(
            ratio(((plan - 2 * most).clip(min=0) * (most > 0)).sum(), np.abs(plan).sum())
        ),
        "calibration": [] if table is None else table.to_dict("records"),
    }
    if table is not None and table["informative"].any():
        # The same gain, with each measured lever's mean return put in place of the model's.
        moved = (plan - start).sum(axis=0) * teacher.wholes * table["informative"].to_numpy()
        miss, error = np.nan_to_num([table["measured"] - table["predicted"], table["std_error"]])
        size = np.abs(plan).sum() or 1.0
        figures["efficiency"] = {
            "value": float((gain + moved @ miss) / size),
            "std_error": float(np.linalg.norm(moved * error) / size),
        }
    return figures


def against_champion(
    champion: Student, plan: Floats, limits: Limits, config: Config
) -> dict[str, float]:
    """How far the champion's estimator puts `plan` below its own best, and how sure it is of that.

    New evidence that the champion's posterior left room for cannot make that many errors' worth.
    """
    teacher, start = champion.teacher, nearest_plan(limits)
    if not champion.surfaces.covers(np.minimum(start, plan), np.maximum(start, plan)):
        champion = smooth(teacher, limits, config, also=plan)
    own, lift = solve(pose(champion, limits, config), QUICK).plan, champion.surfaces.lift
    return {
        "own_gain": float((lift(own) - lift(start)).sum()),
        "shortfall": float((lift(own) - lift(plan)).sum()),
        "std_error": float(teacher.gain_draws(plan, own).sum(axis=(1, 2)).std()),
    }
