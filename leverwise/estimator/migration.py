"""Stored estimators and teachers, each as the fields of the next format. See `records.load`.

The numbers here describe those formats, and never change.

Format 1 had no carry-over, and a curve whose slope ran straight between its values at `KNOTS`.
That is a Hill curve so far from saturating that it is the line x, plus bends.
"""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, ratio
from leverwise.estimator.response import STEP

KNOTS = [0.0, 0.125, 0.25, 0.45, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0, 10.0]
STRAIGHT = 30.0  # the log of such a curve's half-point
SHAPE_WEIGHTS = len(KNOTS) - 1
WIDTH = 24  # of its trunk, which had two residual blocks
Fields = dict[str, Any]  # as they were stored
RENAMED_BLOCKS = {"half": "half saturation", "later": "lagged", "delay": "delayed", "fade": "decay"}
RENAMED_BLOCKS |= {"room": "usual spend offset", "city stretch": "city offset"}


def teacher_of_format_3(old: Fields) -> Fields:
    """One that came from an earlier format has no calibration, and no variance by week."""
    if old.get("weekly_variance") is None:
        old["weekly_variance"] = np.full(old["base_forecast"].shape[1], np.nan)
    second = old.get("second")
    return estimator_of_format_3(old) | {"others": [second] if second else []}


def estimator_of_format_3(old: Fields) -> Fields:
    """Where no calibration was stored, no lever is known to be measured."""
    if old.get("calibration") is None:
        old["calibration"] = no_calibration()
    return old


def no_calibration() -> pd.DataFrame:
    """The table of `calibration`, with no rows."""
    kinds = {"lever": object, "tests": int, "nudges": int, "informative": bool}
    kinds |= dict.fromkeys(["measured", "std_error", "predicted"], float)
    return pd.DataFrame(columns=[*kinds]).astype(kinds)


def estimator_of_format_2(old: Fields) -> Fields:
    """Its forecaster is left out, to be fitted anew."""
    scaling = old["scaling"]
    scaling |= {"pass_through": scaling["passed"], "number_sd": scaling["number_spread"]}
    if scaling["link"] == "log":  # a size was then the moving level, which `sizes_in` falls back on
        scaling["sizes"] = np.full(len(scaling["sizes"]), np.nan)
    for blocks in (old["parameters"], old["draws"]):
        # Half of the saturation offset was added to the log multiplier.
        for multiplier, offset in (("usual spend", "room"), ("city", "city stretch")):
            if offset in blocks:
                blocks[multiplier] = blocks[multiplier] + blocks[offset] / 2
    if "retention" in old["parameters"]:  # it was a logit, around -2
        kept = 1 / (1 + np.exp(2 - old["parameters"]["retention"]))
        old["parameters"]["retention"] = np.arctanh(kept)
        old["draws"]["retention"] = old["draws"]["retention"] * kept / (1 + kept)
    names = {"parameters": "parameters", "draws": "draws", "prior_scales": "spreads"}
    for name, before in names.items():
        old[name] = {RENAMED_BLOCKS.get(block, block): v for block, v in old[before].items()}
    return old | {"unit_weights": old["unit"], "forecaster": None}


def teacher_of_format_2(old: Fields) -> Fields:
    """It had arrays of (markets, levers) and no time axis, and its forecasts had no variance."""
    _, first, city = np.unique(old["index"]["city"], return_index=True, return_inverse=True)
    week = np.unique(old["index"]["week"], return_inverse=True)[1] + 1
    markets = np.repeat(first[:, None], week.max() + 1, axis=1)  # (cities, weeks)
    markets[city, week] = np.arange(len(city))

    def on_axes(cells: Floats) -> Floats:
        return np.moveaxis(cells[..., markets, :], -1, -3)

    def curves(height: Floats, stretch: Floats, shapes: Floats) -> Fields:
        return {
            "height": on_axes(height),
            "saturation_offset": on_axes(stretch)[..., :1],
            "half_saturation": np.exp(shapes[..., 0, :, None, None]),
            "power": np.exp(shapes[..., 1, :, None, None]),
            "bends": shapes[..., 2:, :].swapaxes(-1, -2),
        }

    unit = on_axes(old["scale"])[..., :1]
    fixed = {"centre": np.ones_like(unit), "loading": np.ones_like(unit)[None]}
    fixed["unit"] = unit.repeat(markets.shape[1], axis=-1)
    fixed |= {"knots": old["knots"], "adstock": old["adstock"], "lag_kernel": old["echo"]}
    fixed["overlap"] = old["overlap"][None]
    fixed["carried"] = on_axes(old["carried"] + (old["adstock"][:, 0] - 1) * old["usual"])
    mode = old["height"], old["stretch"], old["curves"]
    draws = old["height_draws"] / old["echo"].sum(axis=1), old["stretch_draws"], old["curve_draws"]
    return old | {
        "city": city,
        "week": week,
        "response": fixed | curves(*mode),
        "perturbed": fixed | curves(*(m + STEP * d.astype(float) for m, d in zip(mode, draws))),
        "sizes": old["level"][first],
        "base_spend": on_axes(old["usual"]) * unit,
        "base_forecast": old["offset"][markets],
        "variance": np.full(markets.shape, np.nan),
        "total_variance": np.nan,
        **{end: (old[end] * old["scale"])[first].T for end in ("least", "most")},
        # It also held the levers that the policy had pinned for want of a test.
        "unidentified": {k: v for k, v in old.get("pinned", {}).items() if v.startswith("its ")},
    }


def teacher_of_format_1(old: Fields) -> Fields:
    """It did not record the spend that it had seen, so that range is taken as boundless."""
    amplitude = old["amplitude"]
    slopes = old["shape"].T
    rows, levers = amplitude.shape
    draws = len(old["shape_draws"])
    curves = np.vstack([np.full(levers, STRAIGHT), np.zeros(levers), slopes - 1])
    bends = old["shape_draws"].transpose(0, 2, 1) - slopes
    # Its curves were integrated from x = -1, and its offset was the level with all of them zero.
    below = [knot for knot in KNOTS if knot <= 1]
    rise = np.trapezoid(slopes[: len(below)], below, axis=0) + slopes[0]
    ones = np.ones((rows, levers))
    return old | {
        "link": "log",
        "offset": old["offset"] + amplitude @ rise,
        "usual": ones,
        "least": -1e9 * ones,
        "most": 1e9 * ones,
        "height": amplitude,
        "stretch": 0 * ones,
        "curves": curves,
        "knots": KNOTS,
        "carried": 0 * ones,
        "adstock": np.ones((levers, 1)),
        "echo": np.ones((levers, 1)),
        "height_draws": old["amplitude_draws"] - amplitude,
        "stretch_draws": np.zeros((draws, rows, levers), np.float32),
        "curve_draws": np.concatenate([np.zeros((draws, 2, levers)), bends], axis=1),
    }


def estimator_of_format_1(old: Fields) -> Fields:
    """Its weights were one matrix for the levers and one for the heads: they become blocks."""
    encoding, lever, settings = (old[name] for name in ("encoding", "lever", "settings"))
    levers, numbers, cities = map(len, (lever, encoding["number_mean"], encoding["cities"]))
    flags = sum(map(len, encoding["levels"]))
    pairs = [list(pair) for pair in combinations(range(levers), 2)]
    strength = {"amplitude": 1, "context": numbers, "size": 1, "category": flags, "season": 2}
    strength |= {"local season": 2 * flags, "drift": 8, "usual spend": 1}
    baseline = {"base context": numbers, "base category": flags, "base season": 4}
    baseline |= {"base local season": 2 * flags, "trend": 1, "overlap": len(pairs)}

    def of_cities(weights: Floats) -> dict[str, Floats]:
        return {"city": weights[..., None, :, 0], "city drift": weights[..., None, :, 1]}

    values = _blocks(lever, strength) | _blocks(old["base"], baseline) | of_cities(old["city"])
    draws = _blocks(old["lever_draws"], strength) | of_cities(old["city_draws"])
    slopes = _slopes(lever)
    values |= {"half": np.full((1, levers), STRAIGHT), "bends": slopes - 1}
    draws["bends"] = _slopes(lever + old["lever_draws"]) - slopes

    # Plans used `causal` for the amplitude. Usual spend was measured from x = 1, not from its mean.
    usual = _soft_log(encoding["centre"][-1]) - _soft_log(np.ones(1))
    factor = np.exp(values["usual spend"] * usual + (values["city"][0] if cities == 1 else 0))
    noise = np.random.default_rng(0).normal(size=draws["amplitude"].shape)
    spread = draws["amplitude"] * ratio(old["causal"], lever[:, 0]).clip(-1, 1)
    spread += old["causal"] * usual * draws["usual spend"] + old["causal_doubt"] * noise
    values["amplitude"] = old["causal"] * factor
    draws["amplitude"] = spread * factor
    outputs = len(old["base"]) + levers
    return {
        "scaling": encoding
        | {"link": "log", "sizes": np.full(cities + 1, np.nan), "pairs": pairs, "knots": KNOTS},
        "settings": settings | {"carryover": False},
        "parameters": values,
        "draws": draws,
        "spreads": {"city": old["city_spread"]},
        "unit": old["unit"],
        "seen": old["seen"].assign(iob=np.nan),
        "confounding": {},
        "network": {
            "weights": _gated(old["trunks"].reshape(settings["members"], -1), outputs, levers),
            "activation": "silu",
            "positional": encoding["positional"],
            "mean": np.zeros(outputs),
            "directions": np.zeros((0, outputs)),
        },
    }


def _gated(weights: Floats, outputs: int, levers: int) -> Floats:
    """Each block's first layer serves as both its gate and its value: (members, parameters)."""
    square = WIDTH * WIDTH
    ends = [*[square, WIDTH, square + WIDTH] * 2, (outputs - levers) * WIDTH, levers * WIDTH]
    cuts = weights.shape[1] - np.cumsum(ends[::-1])[::-1]
    front, *layers, baseline, strength = np.split(weights, cuts, axis=1)
    layers = [np.tile(layer, copies) for layer, copies in zip(layers, [2, 2, 1] * 2)]
    return np.hstack([front, *layers, baseline, strength / 3])  # its `MULTIPLIER_SCALE` was 0.1


def _blocks(weights: Floats, sizes: dict[str, int]) -> dict[str, Floats]:
    """From (..., owners, weights) to named blocks of (..., size, owners)."""
    parts = np.split(weights.swapaxes(-1, -2), np.cumsum([*sizes.values()]), axis=-2)
    return {name: part.astype(float) for name, part in zip(sizes, parts)}


def _slopes(lever: Floats) -> Floats:
    """Log slopes were a line in log spend, bent at each inner knot: (..., knots, levers)."""
    logs = np.log((np.array(KNOTS) + 0.25) / 1.25)
    bends = [((logs - at) * (1 if at >= 0 else -1)).clip(min=0) for at in logs[1:-1]]
    shape = lever[..., -SHAPE_WEIGHTS:] @ np.array([-logs, *bends]) - 0.6 * logs
    return np.exp(shape.clip(-8, 4)).swapaxes(-1, -2)


def _soft_log(x: Floats) -> Floats:
    return 1.25 * np.sign(x) * np.log1p(np.abs(x) / 0.25)
