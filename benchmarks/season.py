"""Half a year in charge of a marketplace that has no experiments, with nudges and without."""

import argparse
from dataclasses import replace

import pandas as pd

import leverwise
from benchmarks.measure import in_parallel, print_table
from benchmarks.truth import as_array, best_plan
from leverwise.simulation import files
from leverwise.simulation.marketplace import Marketplace, Scenario

WEEKS, LATE = 26, 6
MARKET = {"cities": 20, "weeks": 78, "experiments": 0, "carryover": 1.0, "uptake": 0.04}


def worth(world, spend):
    return world.outcome(spend, world.now).sum()


def cost_of_nudges(world, model, plan):
    """What the plan truly gives up against the same model's best, averaged over the coin."""
    fitted = model._fitted
    plain = replace(fitted, config=fitted.config.changed("exploration", enabled=False))
    budget, nudge = (as_array(world, plan.cells, column) for column in ("budget", "nudge"))
    best = as_array(world, plain.plan().cells, "budget")
    return worth(world, best) - (worth(world, budget) + worth(world, budget - 2 * nudge)) / 2


def trial(seed, exploring, reference_weeks):
    world = Marketplace(Scenario(seed, **MARKET, spare_weeks=WEEKS))
    first = best = world.spend[:, world.now - 1].copy()
    config = files.configuration(world) | {"exploration": {"enabled": exploring}}
    config["budget"] |= {"total": round(first.sum(), 2), "reference_weeks": reference_weeks}
    model, plans, weeks = leverwise.fit(world.markets(), config), [], []
    for _ in range(WEEKS):
        plan, best = model.plan(), best_plan(world, best)
        budget, kept, now = as_array(world, plan.cells, "budget"), worth(world, first), world.now
        week = {"gain": worth(world, budget) - kept, "attainable": worth(world, best) - kept}
        if exploring:
            week["stated"] = plan.summary["exploration"]["cost"]
            week["real"] = cost_of_nudges(world, model, plan)
        world.live_week(budget)
        spent = world.spend[:, now]
        unmoved = first * spent.sum() / first.sum()
        earned = (world.outcome(spent, now) - world.outcome(unmoved, now)).sum()
        weeks.append(week | {"earned": earned})
        plans.append(plan.cells)
        model = leverwise.fit(world.markets(), config, plans=pd.concat(plans))

    table, ledger = pd.DataFrame(weeks), model.ledger().iloc[-1]
    whole, late = table.sum(), table.tail(LATE).sum()
    low, high = ledger["running_earned_low"], ledger["running_earned_high"]
    figures = {
        "Captured": whole["gain"] / whole["attainable"],
        f"Captured in the last {LATE} weeks": late["gain"] / late["attainable"],
        "Nudges' stated cost": whole.get("stated", 0) / whole["attainable"],
        "Nudges' real cost": whole.get("real", 0) / whole["attainable"],
        "The ledger's total": ledger["running_earned"] / whole["attainable"],
        "Truth inside the ledger's interval": float(low <= whole["earned"] <= high),
    }
    print(
        seed,
        exploring,
        reference_weeks,
        *(f"{value:.3f}" for value in figures.values()),
        flush=True,
    )
    reference = "last week" if reference_weeks else "default reference"
    return {"exploration": f"nudges {'on' if exploring else 'off'}, {reference}", **figures}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(110, 120))
    kinds = [(exploring, weeks) for weeks in (1, None) for exploring in (True, False)]
    tasks = [(seed, *kind) for seed in parser.parse_args().seeds for kind in kinds]
    trials = pd.DataFrame(in_parallel(trial, tasks))
    print_table(trials.groupby("exploration", sort=False).mean().T, "{:.3f}")
