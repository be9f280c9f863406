"""What campaigns' budgets earn against a known truth, and what thousands of them cost a run."""

import argparse
import resource
import tempfile
from pathlib import Path

import pandas as pd
import yaml

from benchmarks.measure import command, print_table
from tests.support.advertisers import Advertiser

SHAPES = {
    "Revenue, by week": {},
    "Conversions, by day": {"figures": "conversions", "is_daily": True},
    "Four cities": {"cities": 4},
    "Three campaigns a channel": {"running": 3},
    "25 a channel, many of them tiny": {"figures": "conversions", "running": 25, "spread": 1.5},
    "No figures": {"figures": None},
    "Noise, unrelated to spend": {"figures": "unrelated"},
    "Noise, times spend": {"figures": "proportional"},
    "Lasting favourites that mean nothing": {"figures": "favourites"},
}


def quality(seeds):
    def graded(world):
        return world.grade(world.fit().plan())

    means = {
        name: pd.DataFrame([graded(Advertiser(seed, **shape)) for seed in seeds]).mean()
        for name, shape in SHAPES.items()
    }
    print_table(pd.DataFrame(means).T, "{:.2f}")


def size():
    """Ten channels, with 2,000 campaigns running on each day of three years."""
    channels = tuple(f"channel {i}" for i in range(10))
    world = Advertiser(weeks=156, running=200, is_daily=True, channels=channels)
    rows = world.table()
    summed = rows.groupby(["week", "channel", "revenue"], as_index=False)["spend"].sum()
    tests = world.tests()
    markets = world.config()["markets"]
    plain = {key: value for key, value in markets.items() if key not in ("campaign", "reported")}
    costs = {}
    for name, table, keys in (("channels", summed, plain), ("campaigns", rows, markets)):
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(Path(folder, "markets.csv"), index=False)
            tests.to_csv(Path(folder, "tests.csv"), index=False)
            config = {"markets": keys | {"path": "markets.csv"}, "readouts": {"path": "tests.csv"}}
            Path(folder, "leverwise.yaml").write_text(yaml.safe_dump(config))
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            done = command("run", Path(folder, "leverwise.yaml"))
            used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        print(done.pop("progress"))
        costs[name] = {"rows": len(table), "processor seconds": used, **done}
    table = pd.DataFrame(costs)
    print_table(table.assign(ratio=table["campaigns"] / table["channels"]), "{:,.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["quality", "size"])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 105))
    options = parser.parse_args()
    quality(options.seeds) if options.part == "quality" else size()
