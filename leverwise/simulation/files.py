"""A simulated marketplace as a user would bring it: experiments, tables and a configuration."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import yaml

from leverwise.simulation.marketplace import ELASTICITIES, Marketplace

HEADING = "# A simulated marketplace.\n"
YEAR = 52
UNIT_ACTIVITY = {False: 5.0, True: 25.0}  # a rider's sessions, a driver's hours


def experiments(world: Marketplace) -> pd.DataFrame:
    """Unit rows of the experiments that ran up to now. Earlier weeks never change."""
    scenario = world.scenario
    first = max(1, scenario.weeks - YEAR)
    cells, weeks = len(world.cities) * len(world.levers), scenario.weeks - first
    tables = []
    for week in range(first, world.now):
        rng = np.random.default_rng([scenario.seed, 1, week])
        due = [(week - first + i) * scenario.experiments // weeks for i in (0, 1)]
        chosen = rng.choice(cells, min(cells, due[1] - due[0]), replace=False).tolist()
        outcome = world.outcome(world.spend[:, week], week, whole=False)
        for city, lever in (divmod(cell, len(world.levers)) for cell in chosen):
            tables.append(_experiment(world, week, city, lever, outcome[city], rng))
    names = tables[0] if tables else ()
    return pd.DataFrame({name: np.concatenate([table[name] for table in tables]) for name in names})


def _experiment(
    world: Marketplace, week: int, city: int, lever: int, outcome: float, rng: np.random.Generator
) -> dict[str, Any]:
    side, count = bool(world.is_supply[lever]), world.scenario.units
    spend, step = world.spend[:, week], 1e-5 * world.usual * np.eye(len(world.levers))[lever]
    level, raised = (world.inputs(s, week, False)[side][city] for s in (spend, spend + step))
    worth = outcome / level
    mean = UNIT_ACTIVITY[side]
    treated = rng.permutation(count) % 2
    cost = treated * round(0.035 * mean * worth, 2)
    before = rng.lognormal(np.log(mean) - 0.08, 0.4, count)
    effect = cost * (raised - level) / step[city, lever] * (0.4 + 0.6 * before / mean)
    activity = 0.7 * before + 0.3 * mean * rng.gamma(2.5, 0.4, count) + effect
    return {
        "week": np.array([f"{world.weeks[week]:%Y-%m-%d}"], object).repeat(count),
        "city": np.array([world.cities[city]], object).repeat(count),
        "lever": np.array([world.levers[lever]], object).repeat(count),
        "treated": treated,
        "cost": cost,
        "activity_before": before.round(2),
        "activity": activity.round(3),
        "outcome": (activity * worth * rng.lognormal(0, 0.04, count)).round(2),
    }


def configuration(world: Marketplace) -> dict[str, Any]:
    """The content of a configuration for the world's files."""
    sides = np.where(world.is_supply, "supply", "demand").tolist()
    config: dict[str, Any] = {
        "markets": {
            "path": "markets.csv",
            "outcome": "bookings",
            "levers": world.levers,
            "context": ["zone", "density", "holiday", "temperature"],
        },
        "marketplace": {
            "sides": dict(zip(world.levers, sides)),
            "demand": "sessions",
            "supply": "supply_hours",
            "utilization": "utilization",
            "elasticities": ELASTICITIES.model_dump(),
        },
        # The simulator's own verdicts on a plan are against the last week's spend.
        "budget": {"reference_weeks": 1, "max_change": 0.4},
    }
    if world.scenario.experiments:
        return config | {
            "experiments": {"path": "experiments.csv", "covariates": ["activity_before"]}
        }
    return config | {"gate": {"allow_observational": True}}


def for_people(world: Marketplace) -> dict[str, Any]:
    """The sections that give the demo its currency, its labels and the default budget."""
    labels = {lever: lever.replace("_", " ").capitalize() for lever in world.levers}
    markets = configuration(world)["markets"] | {"outcome_is_money": True}
    return {"markets": markets, "budget": {}, "display": {"currency": "USD", "labels": labels}}


def would_overwrite(folder: Path) -> bool:
    """Whether `write` would replace files that it did not write."""
    config = folder / "leverwise.yaml"
    if config.exists():
        return not config.read_bytes().startswith(HEADING.encode())
    return any((folder / name).exists() for name in ("markets.csv", "experiments.csv"))


def write(world: Marketplace, folder: Path, **sections: Any) -> Path:
    """Write the tables and `leverwise.yaml`, with any `sections` replaced. Returns its path."""
    folder.mkdir(parents=True, exist_ok=True)
    world.markets().to_csv(folder / "markets.csv", index=False)
    if world.scenario.experiments:
        units = pa.Table.from_pandas(experiments(world), nthreads=1)
        pyarrow.csv.write_csv(units, folder / "experiments.csv")  # many times faster than pandas
    text = yaml.safe_dump(configuration(world) | sections, sort_keys=False, allow_unicode=True)
    path = folder / "leverwise.yaml"
    path.write_text(HEADING + text, encoding="utf-8")
    return path
