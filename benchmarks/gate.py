"""The gate as a classifier: what is published in sound weeks, and in spoiled ones."""

import argparse
import shutil
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks import faults
from benchmarks.measure import in_parallel, print_table
from benchmarks.operation import published, weekly, write
from benchmarks.truth import as_array, attainable_gain
from leverwise.errors import InputError
from leverwise.simulation.marketplace import Marketplace, Scenario

EXPERIMENTS = {"many tests": 150, "few tests": 12, "no tests": 0}
SOUND_WEEKS = 4


def outcome_of(world, folder, fault=None):
    """The week's status, and what its plan truly gains over its reference, as a share of the
    attainable gain. The moves count as shares of the reference, whatever its units."""
    try:
        summary = weekly(write(world, folder, fault))
    except InputError:
        return {"status": "refused", "captured": 0.0, "failed": ""}
    budget, reference = (as_array(world, published(folder), c) for c in ("budget", "reference"))
    last = world.spend[:, world.now - 1]
    spend = last * budget / reference
    gain = world.outcome(spend * last.sum() / spend.sum(), world.now) - world.outcome(
        last, world.now
    )
    return {
        "status": summary["status"],
        "captured": gain.sum() / attainable_gain(world),
        "failed": " ".join(check["name"] for check in summary["checks"] if not check["passed"]),
    }


def trial(kind, seed, spoil):
    """A first week, then the second spoiled in every way, then sound weeks that spend each plan."""
    sizes = {"cities": 20, "weeks": 78, "experiments": EXPERIMENTS[kind]}
    world, rows = Marketplace(Scenario(seed, **sizes, spare_weeks=SOUND_WEEKS)), []

    def record(folder, fault=None):
        name = fault.__name__.replace("_", " ") if fault else "sound"
        rows.append({"kind": kind, "seed": seed, "week": name, **outcome_of(world, folder, fault)})
        print(*rows[-1].values(), flush=True)

    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "sound")).mkdir()
        for week in range(SOUND_WEEKS):
            spoiling = faults.OF_ANY_WEEK + faults.OF_EXPERIMENTS * bool(EXPERIMENTS[kind])
            for fault in spoiling if spoil and week == 1 else ():
                record(shutil.copytree(folder, Path(scratch, fault.__name__)), fault)
            record(folder)
            world.live_week(as_array(world, published(folder), "budget"))
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102])
    parser.add_argument("--kinds", nargs="+", choices=EXPERIMENTS, default=[*EXPERIMENTS])
    parser.add_argument("--sound-only", action="store_true")
    options = parser.parse_args()
    spoil = not options.sound_only
    tasks = [(kind, seed, spoil) for seed in options.seeds for kind in options.kinds]
    weeks = pd.concat(in_parallel(trial, tasks), ignore_index=True)
    table = pd.crosstab(weeks["week"], weeks["status"]).reindex(weeks["week"].unique())
    worst = weeks.pivot_table("captured", "week", "kind", "min")[options.kinds]
    print_table(table.join(worst.add_prefix("worst, ").round(3)), "{:g}")
    sound = weeks[weeks["week"] == "sound"].groupby("kind", sort=False)["captured"]
    losses = {"losing over 5%": lambda shares: (shares < -0.05).sum()}
    print_table(sound.agg(weeks="size", mean="mean", **losses))
