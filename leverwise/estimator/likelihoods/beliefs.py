"""Beliefs about returns, as Gaussian priors on what the response gives.

Such a prior has the form of a test's likelihood, so it goes through `LiftTests`. It is added for
the fit alone, and nothing else counts it as evidence.
"""

import numpy as np
import pandas as pd

from leverwise.arrays import Z90, Floats
from leverwise.estimator.grid import Grid
from leverwise.estimator.likelihoods.lift_tests import MARGINAL_STEP, LiftTests
from leverwise.estimator.response import Response
from leverwise.experiments.evidence import COLUMNS, CONTRASTS, Evidence
from leverwise.inputs.features import RECENT_WEEKS

CONTRADICTED = 2.5  # standard deviations between a belief and what all else says
ALONE = 0.8  # a belief's leverage, above which the data have added next to nothing
LASTS_FACTOR = 2.0  # between the believed and the fitted length of an effect


def with_beliefs(evidence: Evidence, grid: Grid) -> Evidence:
    """The tests, then a row for each belief, of the kind "iob" or "roi".

    An "iob" compares each city's recent mean spend with a little more, both held. An "roi" compares
    all of history with having spent nothing.
    """
    levers = grid.scaling.schema.levers
    rows: list[dict[str, object]] = []
    contrasts = []
    for lever, belief in grid.scaling.knowledge.beliefs.items():
        spend = grid.spend[levers.index(lever)].numpy()
        if "iob" in belief:
            kind = "iob"
            control = spend[:, -RECENT_WEEKS * _periods_a_week(grid) :].mean(axis=1, keepdims=True)
            treated = control + MARGINAL_STEP * grid.unit[levers.index(lever)].numpy()
        elif "roi" in belief and spend[:, 1:].any():
            kind = "roi"
            treated = spend[:, 1:]
            control = 0 * treated
        else:
            continue
        keys = [grid.cities, grid.weeks[-treated.shape[1] :]]
        cells = pd.MultiIndex.from_product(keys, names=["city", "week"]).to_frame(index=False)
        cells = cells.assign(control=control.ravel(), treated=treated.ravel(), covered=1.0)
        contrasts.append(cells.assign(test=len(evidence) + len(rows), lever=lever))
        stated = {"kind": kind, "iob": belief[kind], "std_error": belief["std_error"]}
        stated["outcome"] = belief.get("step", "")
        rows.append({"week": grid.weeks[-1], "city": "", "lever": lever, **stated})
    if not rows:
        return evidence
    believed = pd.DataFrame(rows).reindex(columns=[*COLUMNS]).astype(COLUMNS)
    count = len(evidence) + len(rows)
    return Evidence(
        pd.concat([evidence.readouts, believed], ignore_index=True),
        np.zeros((count, 0, 0)),
        np.zeros((count, 0)),
        pd.concat([evidence.contrasts, *contrasts], ignore_index=True).astype(CONTRASTS),
    )


def beliefs_beside_results(
    tests: LiftTests, fitted: Floats, weights: Floats, leverage: Floats, response: Response
) -> pd.DataFrame:
    """Rows of `lever, kind, believed, result`, each with a 90% interval, and a `verdict`.

    That is "contradicted", "nothing added" or "refined". The arrays are of each of the
    `tests`, among which are the beliefs about returns. A length has no intervals.
    """
    rows = []
    for i in np.flatnonzero(tests.readouts["kind"].isin(["iob", "roi"])):
        lever, kind, believed, error = tests.readouts.loc[i, ["lever", "kind", "iob", "std_error"]]
        # The residual's variance is the belief's, less the part that the fit takes up.
        moved = abs(believed - fitted[i]) / error
        score = moved / np.sqrt(max(1 - leverage[i], 1e-3))
        verdict = "nothing added" if leverage[i] > ALONE else "refined"
        verdict = "contradicted" if score > CONTRADICTED and moved > Z90 else verdict
        spread = np.sqrt(leverage[i] / weights[i])
        rows.append([lever, kind, *_ends(believed, error), *_ends(fitted[i], spread), verdict])
    scaling = tests.grid.scaling
    lengths = np.ceil(response.numpy().lasts() / _periods_a_week(tests.grid))
    for lever, believed, found in zip(scaling.schema.levers, scaling.believed("lasts"), lengths):
        if believed > 0:
            apart = abs(np.log(found / believed)) > np.log(LASTS_FACTOR)
            verdict = "nothing added" if found == round(believed) else "refined"
            verdict = "contradicted" if apart else verdict
            rows.append([lever, "lasts", *_ends(believed, np.nan), *_ends(found, np.nan), verdict])
    figures = [name + end for name in ("believed", "result") for end in ("", "_low", "_high")]
    return pd.DataFrame(rows, columns=["lever", "kind", *figures, "verdict"])


def _periods_a_week(grid: Grid) -> int:
    """A setting in weeks counts months where those are the periods, but never days."""
    return 7 if grid.calendar.period == "day" else 1


def _ends(mean: float, error: float) -> tuple[float, float, float]:
    return float(mean), mean - Z90 * error, mean + Z90 * error
