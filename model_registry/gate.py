"""The promotion gate: a pure function from a backtest's figures to verdicts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from leverwise.config.schema import Gate

NOISE = 2.0  # standard errors that a model may trail by before it counts as worse
EFFICIENCY_SLACK = 0.01  # of the efficiency itself
DECAY = 2.0  # times the champion's own wMAPE when it was registered
MISCALIBRATION = 0.75  # of the larger of the two: a factor of four, or the wrong sign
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
    settings: Gate,
    champion_wmape: float | None = None,
    newest_week_set_aside: bool = False,
) -> list[Verdict]:
    """A model is promoted only if every verdict passed. `figures` is a backtest's summary."""
    verdicts = _accuracy(figures, settings, champion_wmape)
    if newest_week_set_aside:
        advice = (
            "The newest week's outcomes look scrambled, so no model can be judged on it. "
            "Restate that week."
        )
        verdicts.append(Verdict("wmape_newest_week", False, None, None, advice))
    return verdicts + _efficiency(figures.get("business"), settings)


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


def _efficiency(business: Mapping[str, Any] | None, settings: Gate) -> list[Verdict]:
    if business is None:
        advice = "Marginal efficiency is unmeasured: there is no experiment to measure it by. " + (
            "`gate.allow_observational` accepts that."
            if settings.allow_observational
            else "Add experiments, or set `gate.allow_observational` to act on correlations."
        )
        return [Verdict("marginal_efficiency", settings.allow_observational, None, None, advice)]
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
