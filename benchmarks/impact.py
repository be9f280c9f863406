"""Whether the backtest's business impact has the simulator's true gain inside its interval."""

import pandas as pd

import leverwise
from benchmarks.measure import in_parallel, print_table
from benchmarks.truth import as_array
from leverwise.simulation import files
from leverwise.simulation.marketplace import Marketplace, Scenario

SEEDS = range(100, 110)


def trial(seed):
    world = Marketplace(Scenario(seed))
    config, units = files.configuration(world), files.experiments(world)
    result, truth = leverwise.backtest(world.markets(), config, experiments=units), 0.0
    for week, cells in result.plans.groupby("week"):
        at = world.weeks.get_loc(week)
        planned, actual = (
            world.outcome(as_array(world, cells, c), at) for c in ("model", "actual")
        )
        truth += (planned - actual).sum()
    impact = result.summary["business"]["impact"]["log_linear"]
    return {"true gain": truth, **{name: impact[name] for name in ("value", "low", "high")}}


if __name__ == "__main__":
    table = pd.DataFrame(in_parallel(trial, [(seed,) for seed in SEEDS]), index=SEEDS)
    print_table(table, "{:,.0f}")
    inside = table["true gain"].between(table["low"], table["high"])
    print(f"Inside the 90% interval in {inside.sum()} of {len(table)} seeds.")
