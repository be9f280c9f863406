"""Wall time and peak memory of whole commands, start-up included, on simulated data."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import command, print_table
from leverwise.simulation import files
from leverwise.simulation.marketplace import Marketplace, Scenario

LARGE = Scenario(cities=1000, weeks=156, levers=4, experiments=5000, units=400)


def typical(*arguments):
    """The median of three."""
    return pd.DataFrame([command(*arguments) for _ in range(3)]).median().to_dict()


def small(folder):
    rng, spend = np.random.default_rng(0), np.linspace(0, 1000, 11)
    cells = pd.MultiIndex.from_product([range(10_000), list("abc"), spend])
    curves = cells.to_frame(index=False, name=["city", "lever", "spend"])
    curves["outcome"] = (rng.lognormal(6, 0.5, (30_000, 1)) * np.log1p(spend / 200)).ravel()
    curves.to_csv(folder / "curves.csv", index=False)
    return {
        "`--help`": typical("--help"),
        "`demo`": command("demo", folder),
        "`check`, on the demo": typical("check", folder / "leverwise.yaml"),
        "`allocate`, 10,000 cities": typical(
            "allocate", folder / "curves.csv", "--total", 9e6, "--out", folder / "allocation"
        ),
    }


def large(folder):
    world = Marketplace(LARGE)
    config, total = files.write(world, folder), round(1.1 * world.spend[:, world.now - 1].sum())
    return {
        "`run`, 1,000 cities x 156 weeks x 4 levers, 2 million unit rows": command("run", config),
        "`plan --total`, on that champion": typical("plan", config, "--total", total),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["small", "large"])
    parser.add_argument("--keep", type=Path, help="leave the files in this folder")
    options, rows = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as scratch:
        for part in options.parts:
            (folder := Path(options.keep or scratch, part)).mkdir(parents=True)
            rows |= {"small": small, "large": large}[part](folder)
    print_table(pd.DataFrame(rows).T)
