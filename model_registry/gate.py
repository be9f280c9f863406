"""The promotion gate: pure functions from figures to verdicts. A model must pass every one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from leverwise.arrays import Z90
from leverwise.config.schema import Gate
from leverwise.estimator.convergence import Status, doubt_about
from leverwise.evaluation.backtest import Scores
from leverwise.evaluation.review import Disagreement, LeverCalibration, PlanReview, Standing

NOISE = 2.0  # standard errors that a model may trail by before it counts as worse
SURE = 3.0  # likewise, for a check that is made of every lever or in every week
EFFICIENCY_SLACK = 0.01  # of the efficiency itself
DECAY = 2.0  # times the champion's own wMAPE when it was registered
MISCALIBRATION = 0.75  # of the larger of the two returns: a factor of four, or the wrong sign
OFF_BY = 0.4  # likewise for one lever, on all its tests
UNSEEN = 0.1  # the share of the money that may lie far beyond any spend seen
CONCEDED = 0.25  # of the champion's own gain
UNEXPLAINED = 0.25  # standard errors: a change of settings is no new evidence
RIVALS = {
    "lightgbm": "LightGBM",
    "recent_mean": "the recent mean",
    "ahead": "the recent mean, both as far ahead as it plans",
    "champion": "the model in use",
    "actual": "the actual spend",
}


@dataclass(frozen=True)
class Verdict:
    """One check: its figure, the pass mark, and a sentence with the remedy if it failed."""

    name: str
    passed: bool
    value: float | None
    threshold: float | None
    advice: str


def judge_accuracy(trial: Scores, settings: Gate, champion_wmape: float | None) -> list[Verdict]:
    """The `trial`'s wMAPE against each rival's, and against the champion's in its own trial."""
    verdicts = []
    for rival, contest in trial.contests.items():
        limit = contest["rival"] * (1 + settings.tolerance) + NOISE * contest["std_error"] + 1e-3
        theirs = f"{contest['rival']:.1%} for {RIVALS[rival]}"
        said = f"Its forecasts are off by {contest['own']:.1%}, against {theirs}."
        remedy = "Look for a break in recent outcomes, or for context that the table lacks."
        name = "wmape_ahead" if rival == "ahead" else f"wmape_vs_{rival}"
        verdicts.append(_at_most(name, contest["own"], limit, said, remedy))
    if champion_wmape is not None:
        theirs = f"the model in use was by {champion_wmape:.1%} when it was tried"
        said = f"In a typical week it is off by {trial.typical_wmape:.1%}; {theirs}."
        remedy = "Check for restated or scrambled outcomes. If the market is noisier, promote it."
        limit = DECAY * champion_wmape + 0.01
        verdicts.append(_at_most("wmape_vs_record", trial.typical_wmape, limit, said, remedy))
    if settings.max_wmape is not None:
        said = f"Its forecasts are off by {trial.wmape:.1%}."
        remedy = "That is over `gate.max_wmape`."
        verdicts.append(_at_most("wmape", trial.wmape, settings.max_wmape, said, remedy))
    return verdicts


def judge_fit(status: Status) -> Verdict:
    """Whether the search for the posterior's mode ended at it."""
    doubt = doubt_about(status)
    return Verdict("converged", not doubt, None, None, doubt or "The fit converged.")


def judge_data(
    suspicions: Mapping[str, str], newest_week_set_aside: bool, partly_in: str | None
) -> list[Verdict]:
    """Whether the tables can be trusted.

    Args:
        suspicions: Those of `review_data`.
        newest_week_set_aside: Whether that week's outcomes look scrambled.
        partly_in: Why the newest week that the model learned from seems incomplete, if it does.
    """
    verdicts = []
    if newest_week_set_aside:
        advice = (
            "The newest week's outcomes look scrambled, so no model can be judged on it. "
            "Restate that week."
        )
        verdicts.append(Verdict("wmape_newest_week", False, None, None, advice))
    if partly_in:
        advice = (
            f"{partly_in} A model that learns from it may misjudge returns. Complete it, or set "
            "`markets.partial_period: set_aside`. If it is whole, promote this version with a "
            "reason."
        )
        verdicts.append(Verdict("newest_week_whole", False, None, None, advice))
    advice = "No lever's evidence conflicts with the rest."
    if suspicions:
        said = " ".join([*dict.fromkeys(suspicions.values())][:3])
        advice = (
            f"{said} Check the tables' units and labels. If all is right, promote this version "
            f"with a reason, or set `gate.trusted_levers: {[*suspicions]}` for a run."
        )
    return [*verdicts, Verdict("evidence", not suspicions, len(suspicions), 0, advice)]


def judge_returns(
    trial: Scores, plan: PlanReview, champion: Disagreement | None, settings: Gate
) -> list[Verdict]:
    """The model's returns, by its `trial` and by the very `plan` that would be published.

    `champion` is the champion's view of that plan, if one has a say.
    """
    verdicts = judge_plan(plan) + _efficiency(trial)
    if gain := plan.efficiency:
        least = -NOISE * gain.std_error
        said = (
            f"At the measured returns, its plan gains {gain.value:.3g} for each unit of the total."
        )
        remedy = "It moves money toward levers that test worse."
        passed = gain.value >= least - 1e-6
        verdicts.append(_verdict("efficiency_of_plan", passed, gain.value, least, said, remedy))
    if champion:
        own = champion.own_gain
        shortfall = champion.shortfall
        other = own - shortfall.value
        said = f"The model in use values its plan at {other:,.0f}, and its own at {own:,.0f}."
        remedy = (
            "New evidence cannot explain that. Check what changed in the settings or the tables. "
            "If the change is right, promote this version with a reason."
        )
        room = (UNEXPLAINED if champion.settings_alone else SURE) * shortfall.std_error
        limit = CONCEDED * max(own, 0) + room + 1e-9 * plan.usual_outcome
        verdicts.append(_at_most("plan_vs_champion", shortfall.value, limit, said, remedy))
    return [*verdicts, *_worst_lever(plan.calibration), _measured(plan.calibration, settings)]


def judge_plan(plan: PlanReview) -> list[Verdict]:
    """What any plan must pass before it is published, the champion's too."""
    return [
        _at_most(
            "gain_vs_outcome",
            plan.gain,
            plan.usual_outcome,
            f"Moving money promises {plan.gain:,.0f}, where the whole outcome is about "
            f"{plan.usual_outcome:,.0f}.",
            "Check the units of spend, of the outcome and of the tests.",
        ),
        _at_most(
            "spend_within_history",
            plan.unseen_share,
            UNSEEN,
            f"{plan.unseen_share:.0%} of the money lies beyond twice the most that its budget has "
            "spent.",
            "No return is known there. Check the total, or raise it over some weeks.",
        ),
    ]


def disqualified(standing: Standing) -> str | None:
    """Why the champion may neither plan nor judge, if it may not."""
    if standing["restated"]:
        return "the history that it was trained on has been restated"
    if doubted := standing["doubted"]:
        return f"it would plan from the latest spend of {doubted[0]!r}, which is in doubt"
    failed = [verdict for verdict in _worst_lever(standing["calibration"]) if not verdict.passed]
    return f"it no longer agrees with the tests. {failed[0].advice}" if failed else None


def _efficiency(trial: Scores) -> list[Verdict]:
    """By the experiments that the trial's model had not seen, if there were any."""
    verdicts = []
    for rival, margin in trial.margins.items():
        least = -NOISE * margin.std_error - EFFICIENCY_SLACK * abs(trial.efficiency)
        said = (
            f"Its plans' marginal efficiency is {abs(margin.value):.3g} "
            f"{'below' if margin.value < 0 else 'above'} that of {RIVALS[rival]}, ± "
            f"{Z90 * margin.std_error:.2g}."
        )
        remedy = "It moves money toward budgets that test worse: its returns look reversed."
        passed = margin.value >= least
        verdicts.append(
            _verdict(f"efficiency_vs_{rival}", passed, margin.value, least, said, remedy)
        )
    if trial.calibration:
        predicted = trial.calibration["predicted"]
        measured = trial.calibration["measured"]
        limit = MISCALIBRATION * max(abs(predicted), abs(measured))
        limit += NOISE * trial.calibration["std_error"]
        found = f"unseen experiments measure {measured:.3g}"
        said = f"It predicts a return of {predicted:.3g} where {found}."
        remedy = (
            "Its returns are reversed or far off. Check the experiments' arms, costs and units."
        )
        miss = abs(predicted - measured)
        verdicts.append(_at_most("efficiency_calibration", miss, limit, said, remedy))
    return verdicts


def _worst_lever(calibration: list[LeverCalibration]) -> list[Verdict]:
    """The verdict on the worst measured lever alone, so that opposite errors cannot cancel."""
    verdicts = []
    for row in (row for row in calibration if row["informative"]):
        predicted = row["predicted"]
        measured = row["measured"]
        limit = OFF_BY * max(abs(predicted), abs(measured)) + SURE * row["std_error"]
        said = f"It expects {predicted:.3g} of {row['lever']!r}; {measured:.3g} was measured."
        remedy = "Check the `model` settings, and that lever's tests."
        miss = abs(predicted - measured)
        verdicts.append(_at_most("efficiency_by_lever", miss, limit, said, remedy))
    return sorted(verdicts, key=lambda v: (v.passed, -(v.value or 0) / (v.threshold or 1)))[:1]


def _measured(calibration: list[LeverCalibration], settings: Gate) -> Verdict:
    rows = [row for row in calibration if row["informative"]]
    # Nudges are read again every week, so chance has many tries at making them look like a return.
    scores = [row["measured"] / row["std_error"] for row in rows]
    clear = abs(sum(scores)) >= SURE * math.sqrt(len(rows))
    if rows and (clear or any(row["tests"] for row in rows)):
        advice = f"Tests have measured {len(rows)} of the {len(calibration)} levers."
        return Verdict("marginal_efficiency", True, len(rows), 1, advice)
    tried = any(row["tests"] or row["nudges"] for row in calibration)
    reason = "the evidence so far is too imprecise" if tried else "there is no experiment"
    advice = f"Marginal efficiency is unmeasured: {reason} to measure it by. " + (
        "`gate.allow_observational` accepts that."
        if settings.allow_observational
        else "Add experiments, have `exploration` on and spend its nudges for some weeks, or set "
        "`gate.allow_observational` to act on correlations."
    )
    return Verdict("marginal_efficiency", settings.allow_observational, None, None, advice)


def _at_most(name: str, value: float, threshold: float, said: str, remedy: str) -> Verdict:
    return _verdict(name, value <= threshold, value, threshold, said, remedy)


def _verdict(
    name: str, passed: bool, value: float, threshold: float, said: str, remedy: str
) -> Verdict:
    if not (math.isfinite(value) and math.isfinite(threshold)):
        advice = "The figure is missing, and a missing figure never passes. See the backtest."
        return Verdict(name, False, None, None, advice)
    advice = said if passed else f"{said} {remedy}"
    return Verdict(name, bool(passed), float(value), float(threshold), advice)
