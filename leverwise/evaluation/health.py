"""Checks of one model's health, each with its figure, a verdict and advice. None needs a fit."""

import numpy as np
import pandas as pd

from leverwise.arrays import ratio
from leverwise.errors import listing
from leverwise.estimator.convergence import doubt_about
from leverwise.planning.analysis import fitted_weeks, posterior_returns, prior_returns
from leverwise.planning.model import FittedModel

SURE = 3.0  # standard errors
PERSISTENT = 0.3  # a correlation between one week's error and the next's that is worth acting on
LEARNED = 0.5  # of the prior's interquartile range: the widest posterior that data have narrowed
Check = tuple[str, bool, float, str, str]  # name, passed, figure, finding, remedy


def health(model: FittedModel) -> pd.DataFrame:
    """Rows of `check, passed, figure, advice`."""
    checks = [_converged(model), *_forecasts(model), _baseline(model), *_tests(model)]
    checks += [_learned(model), _identified(model)]
    rows = [
        (name, bool(passed), float(figure), finding if passed else f"{finding} {remedy}".strip())
        for name, passed, figure, finding, remedy in checks
    ]
    return pd.DataFrame(rows, columns=["check", "passed", "figure", "advice"])


def _converged(model: FittedModel) -> Check:
    doubt = doubt_about(model.estimator.status)
    return "converged", not doubt, not doubt, doubt or "The fit converged.", ""


def _forecasts(model: FittedModel) -> list[Check]:
    rows = fitted_weeks(model, by_city=True)
    rows["naive"] = rows.groupby("city")["actual"].diff()
    rows = rows.dropna()
    error, naive = (rows[c].abs().sum() / rows["actual"].abs().sum() for c in ("residual", "naive"))
    errors = rows.groupby("week")["residual"].sum()
    persistence = np.nan_to_num(errors.autocorr())
    return [
        (
            "forecasts",
            error <= naive,
            error,
            f"A week ahead it is off by {error:.1%}, and repeating the last week by {naive:.1%}.",
            "Look for a break in the outcome, and name it in `markets.ignore` or as context.",
        ),
        (
            "residuals",
            abs(persistence) <= max(PERSISTENT, SURE / np.sqrt(len(errors))),
            persistence,
            f"One week's error has a correlation of {persistence:.2f} with the next's.",
            "Something that lasts for weeks is missing, such as a price. Add it as context.",
        ),
    ]


def _baseline(model: FittedModel) -> Check:
    """By the report's own figure, which is the sum of the levers' contributions."""
    credit = model.history.contributions.levers["contribution"].sum()
    credited = float(ratio(credit, model.history.account.parts.sum()))
    return (
        "baseline",
        credited < 1,
        credited,
        f"The levers' contributions add up to {credited:.1%} of the outcome.",
        "That cannot be. Look for spend that follows the outcome, and for a test in another unit.",
    )


def _tests(model: FittedModel) -> list[Check]:
    levers = model.estimator.calibration.dropna(subset="measured").set_index("lever")
    if levers.empty:
        finding = "No test has measured a return, so all of them are correlations."
        return [("tests", False, np.nan, finding, "`leverwise design` plans one.")]
    gaps = ((levers["predicted"] - levers["measured"]) / levers["std_error"]).abs()
    finding = (
        f"It is furthest from the tests of {gaps.idxmax()!r}: by {gaps.max():.1f} standard errors."
    )
    remedy = "Check those tests' units and dates, and whether the lever has changed since."
    return [("tests", gaps.max() <= SURE, gaps.max(), finding, remedy)]


def _learned(model: FittedModel) -> Check:
    posterior, prior = (
        np.ptp(np.quantile(draws["marginal_return"], [0.25, 0.75], axis=0), axis=0)
        for draws in (posterior_returns(model), prior_returns(model))
    )
    left = pd.Series(ratio(posterior, np.nan_to_num(prior)), model.inputs.panel.schema.levers)
    finding = (
        f"Of the prior's doubt about {left.idxmax()!r}, the most of any, {left.max():.0%} is left."
    )
    remedy = "Its return is largely assumed. Test it, or vary its spend."
    return "learned", left.max() <= LEARNED, left.max(), finding, remedy


def _identified(model: FittedModel) -> Check:
    levers = model.estimator.unidentified
    reasons = listing(f"{lever!r}, since {why}" for lever, why in levers.items())
    finding = (
        f"History cannot measure {reasons}." if levers else "Every lever's spend varies by itself."
    )
    return "identified", not levers, len(levers), finding, "Only a test can."
