"""A fixed quarter with spend that strays: whether it ends on its total, and its chances come true.

`watch` takes one quarter through `leverwise watch --once` with no edit. `chances` takes twenty
through the Python interface, and plans them again every few weeks.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import leverwise
from benchmarks.measure import LEVERWISE, in_parallel, print_table
from benchmarks.truth import as_array
from leverwise.arrays import Z90
from leverwise.simulation import files
from leverwise.simulation.marketplace import Marketplace, Scenario

WEEKS = 13
PLANNED_IN = (0, 5, 10)  # weeks of the quarter, for `chances`


def quarter(seed):
    """The world, and its `budget` section."""
    sizes = {"cities": 6, "weeks": 104, "experiments": 40, "spare_weeks": WEEKS}
    world = Marketplace(Scenario(seed, **sizes, carryover=1.0, uptake=0.05))
    start, end = (f"{world.weeks[world.now + week]:%Y-%m-%d}" for week in (0, WEEKS - 1))
    total = round(WEEKS * float(world.spend[:, world.now - 4 : world.now].sum()) / 4, 2)
    return world, {
        "start": start,
        "end": end,
        "total": total,
        "reference_weeks": 4,
        "max_step": 0.25,
    }


def live(world, cells):
    own = cells[pd.to_datetime(cells["week"]) == world.weeks[world.now]]
    world.live_week(as_array(world, own, "budget"))


def watch(seed=100):
    world, budget = quarter(seed)
    first = world.now
    with tempfile.TemporaryDirectory() as scratch:
        for _ in range(WEEKS):
            config = files.write(world, Path(scratch), budget=budget, watch={"settle_seconds": 0})
            subprocess.run([LEVERWISE, "watch", config, "--once"], capture_output=True, check=True)
            summary = json.loads(Path(scratch, "out/summary.json").read_text())
            changed = (summary["changes"] or {}).get("rises")
            print(summary["week"], summary["status"], summary["spent"], changed, flush=True)
            live(world, pd.read_csv(Path(scratch, "out/plan.csv")))
    print(f"Spent {world.spend[:, first : world.now].sum() / budget['total']:.2%} of the total.")


def chances(seed):
    """Its goal lies at random within the first plan's interval."""
    world, budget = quarter(seed)
    start, plans, stated = world.weeks[world.now], None, []
    for week in range(WEEKS):
        if week in PLANNED_IN:
            config = files.configuration(world) | {"budget": budget}
            model = leverwise.fit(
                world.markets(), config, experiments=files.experiments(world), plans=plans
            )
            if not week:
                summary = model.plan().summary
                error = (summary["outcome_high"] - summary["outcome"]) / Z90
                budget["goal"] = summary["outcome"] + np.random.default_rng(seed).normal(0, error)
            plan = model.plan(scenario={"goal": budget.get("goal")})
            plans = pd.concat([plans, plan.cells])
            stated.append(plan.summary["goal_probability"])
        live(world, plan.cells)
    markets = world.markets()
    reached = markets["bookings"][pd.to_datetime(markets["week"]) >= start].sum() >= budget["goal"]
    return pd.DataFrame({"stated": stated, "reached": reached})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["watch", "chances"])
    parts = parser.parse_args().parts
    if "watch" in parts:
        watch()
    if "chances" in parts:
        found = pd.concat(in_parallel(chances, [(seed,) for seed in range(100, 120)]))
        thirds = pd.cut(found["stated"], [0, 1 / 3, 2 / 3, 1], include_lowest=True)
        table = found.groupby(thirds, observed=True).mean().assign(plans=thirds.value_counts())
        table.index = table.index.astype(str)
        table.loc["all"] = [*found.mean(), len(found)]
        print_table(table, "{:.2f}")
