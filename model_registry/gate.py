"""The promotion gate: pure functions from figures to verdicts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from leverwise.config.schema import Gate

NOISE = 2.0  # standard errors that a model may trail by before it counts as worse
EFFICIENCY_SLACK = 0.01  # of the efficiency itself
DECAY = 2.0  # times the champion's own wMAPE when it was registered
MISCALIBRATION = 0.75  # of the larger of the two: a factor of four, or the wrong sign
OFF_BY = 0.4  # likewise for one lever, on all its tests
SURE = 3.0  # standard errors, for a check that is made of every lever or in every week
UNSEEN = 0.1  # the share of the money that may lie far beyond any spend seen
CONCEDED = 0.25  # of the champion's own gain
UNEXPLAINED = 0.25  # standard errors: a change of settings is no new evidence
RIVALS = {
    "lightgbm": "LightGBM",
    "recent_mean": "the recent mean",
    "champion": "the champion",
    "actual": "the actual spend",
}


@dataclass(frozen=True)
class Verdict:
    name: str
    passed: bool
    value: float | None
    threshold: float | None
    advice: str


def judge(
    figures: Mapping[str, Any],
    plan: Mapping[str, Any],
    settings: Gate,
    champion_wmape: float | None = None,
    newest_week_set_aside: bool = False,
    partly_in: str | None = None,
) -> list[Verdict]:
    """A model is promoted only if every verdict passed.

    `figures` is the trial's summary with `review_data`'s, and `plan` is `review_plan`'s of the very
    plan that would be published, with `against_champion`'s as "champion" if one has a say.
    "settings_alone" says that the settings have changed since, and no further lever is measured.
    `partly_in` says why the newest week that the model learned from seems incomplete, if it does.
    """
    verdicts = _accuracy(figures, settings, champion_wmape)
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
    verdicts += [_evidence(figures["suspicions"]), *judge_plan(plan)]
    if business := figures.get("business"):
        verdicts += _efficiency(business)
    if "efficiency" in plan:
        lead, error = _numbers(plan["efficiency"], "value", "std_error")
        said = f"At the measured returns, its plan gains {lead:.3g} for each unit of the total."
        remedy = "It moves money toward levers that test worse."
        verdicts.append(
            _verdict(
                "efficiency_of_plan",
                lead >= -NOISE * error - 1e-6,
                lead,
                -NOISE * error,
                said,
                remedy,
            )
        )
    if "champion" in plan:
        own, short, error = _numbers(plan["champion"], "own_gain", "shortfall", "std_error")
        said = f"The champion values its plan at {own - short:,.0f}, and its own at {own:,.0f}."
        remedy = (
            "New evidence cannot explain that. Check what changed in the settings or the tables. "
            "If the change is right, promote this version with a reason."
        )
        room = (UNEXPLAINED if plan.get("settings_alone") else SURE) * error
        limit = CONCEDED * max(own, 0) + room + 1e-9 * _numbers(plan, "usual_outcome")[0]
        verdicts.append(_at_most("plan_vs_champion", short, limit, said, remedy))
    return [*verdicts, *_by_lever(plan["calibration"]), _measured(plan["calibration"], settings)]


def judge_plan(plan: Mapping[str, Any]) -> list[Verdict]:
    """What any plan must pass before it is published, the champion's too."""
    gain, usual, unseen = _numbers(plan, "gain", "usual_outcome", "unseen_share")
    return [
        _at_most(
            "gain_vs_outcome",
            gain,
            usual,
            f"Moving money promises {gain:,.0f}, where the whole outcome is about {usual:,.0f}.",
            "Check the units of spend, of the outcome and of the tests.",
        ),
        _at_most(
            "spend_within_history",
            unseen,
            UNSEEN,
            f"{unseen:.0%} of the money lies beyond twice the most that its cell has spent.",
            "Set ceilings, and raise them over some weeks.",
        ),
    ]


def disqualified(standing: Mapping[str, Any]) -> str | None:
    """Why the champion may neither plan nor judge, from `review_data`'s figures of it."""
    if standing["restated"]:
        return "the history that it was trained on has been restated"
    if doubted := standing["doubted"]:
        return f"it would plan from the latest spend of {doubted[0]!r}, which is in doubt"
    failed = [v for v in _by_lever(standing["calibration"]) if not v.passed]
    return f"it no longer agrees with the tests. {failed[0].advice}" if failed else None


def _evidence(suspicions: Mapping[str, str]) -> Verdict:
    advice = "No lever's evidence conflicts with the rest."
    if suspicions:
        said = " ".join([*dict.fromkeys(suspicions.values())][:3])
        advice = (
            f"{said} Check the units, the arms and the levers' labels. If all is right, promote "
            "this version with a reason, or name the lever in `gate.trusted_levers` for a run."
        )
    return Verdict("evidence", not suspicions, len(suspicions), 0, advice)


def _by_lever(calibration: list[dict[str, Any]]) -> list[Verdict]:
    """The verdict on the worst lever, so that opposite errors cannot cancel."""
    verdicts = []
    for row in calibration:
        if row["informative"]:
            expected, found, error = _numbers(row, "predicted", "measured", "std_error")
            verdicts.append(
                _at_most(
                    "efficiency_by_lever",
                    abs(expected - found),
                    OFF_BY * max(abs(expected), abs(found)) + SURE * error,
                    f"It expects {expected:.3g} of {row['lever']!r}; {found:.3g} was measured.",
                    "Check the `model` settings, and that lever's tests.",
                )
            )
    return sorted(verdicts, key=lambda v: (v.passed, -(v.value or 0) / (v.threshold or 1)))[:1]


def _measured(calibration: list[dict[str, Any]], settings: Gate) -> Verdict:
    rows = [row for row in calibration if row["informative"]]
    # Nudges are read again every week, so chance has many tries at making them look like a return.
    scores = [row["measured"] / row["std_error"] for row in rows]
    clear = abs(sum(scores)) >= SURE * math.sqrt(len(rows))
    if rows and (clear or any(row["tests"] for row in rows)):
        advice = f"Tests or nudges have measured {len(rows)} of the {len(calibration)} levers."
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


def _accuracy(figures: Mapping[str, Any], settings: Gate, champion: float | None) -> list[Verdict]:
    verdicts, contests = [], figures.get("contests") or {}
    for rival in ("lightgbm", "recent_mean", *(["champion"] if "champion" in contests else [])):
        own, theirs, error = _numbers(contests.get(rival), "own", "rival", "std_error")
        verdicts.append(
            _at_most(
                f"wmape_vs_{rival}",
                own,
                theirs * (1 + settings.tolerance) + NOISE * error + 1e-3,
                f"Its wMAPE is {own:.1%}, against {theirs:.1%} for {RIVALS[rival]}.",
                "Look for a break in recent outcomes, or for context that the table lacks.",
            )
        )
    (wmape,) = _numbers(figures, "wmape")
    if champion is not None:
        said = f"Its wMAPE is {wmape:.1%}; the champion's was {champion:.1%} in its own trial."
        remedy = "Check for restated or scrambled outcomes. If the market is noisier, promote it."
        verdicts.append(_at_most("wmape_vs_record", wmape, DECAY * champion + 0.01, said, remedy))
    if settings.max_wmape is not None:
        said, remedy = f"Its wMAPE is {wmape:.1%}.", "That is over `gate.max_wmape`."
        verdicts.append(_at_most("wmape", wmape, settings.max_wmape, said, remedy))
    return verdicts


def _efficiency(business: Mapping[str, Any]) -> list[Verdict]:
    verdicts, margins = [], business.get("efficiency_over") or {}
    (level,) = _numbers((business.get("marginal_efficiency") or {}).get("actual"), "value")
    for rival in ("actual", "lightgbm", *(["champion"] if "champion" in margins else [])):
        lead, error = _numbers(margins.get(rival), "value", "std_error")
        least = -NOISE * error - EFFICIENCY_SLACK * abs(level)
        said = (
            f"Its plans' marginal efficiency is {abs(lead):.3g} "
            f"{'below' if lead < 0 else 'above'} that of {RIVALS[rival]}, give or take {error:.2g}."
        )
        remedy = "It moves money toward cells that test worse: its returns look reversed."
        verdicts.append(
            _verdict(f"efficiency_vs_{rival}", lead >= least, lead, least, said, remedy)
        )
    promised, found, error = _numbers(
        business.get("calibration"), "predicted", "measured", "std_error"
    )
    verdicts.append(
        _at_most(
            "efficiency_calibration",
            abs(promised - found),
            MISCALIBRATION * max(abs(promised), abs(found)) + NOISE * error,
            f"It predicts a return of {promised:.3g} where unseen experiments measure {found:.3g}.",
            "Its returns are reversed or far off. Check the experiments' arms, costs and units.",
        )
    )
    return verdicts


def _numbers(figures: Mapping[str, Any] | None, *names: str) -> list[float]:
    values = [(figures or {}).get(name) for name in names]
    return [math.nan if value is None else float(value) for value in values]


def _at_most(name: str, value: float, threshold: float, said: str, remedy: str) -> Verdict:
    return _verdict(name, value <= threshold, value, threshold, said, remedy)


def _verdict(
    name: str, ok: bool, value: float, threshold: float, said: str, remedy: str
) -> Verdict:
    if not (math.isfinite(value) and math.isfinite(threshold)):
        advice = "The figure is missing, and a missing figure never passes. See the backtest."
        return Verdict(name, False, None, None, advice)
    return Verdict(name, ok, value, threshold, said if ok else f"{said} {remedy}")
