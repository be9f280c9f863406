"""Simulated weeks fed one at a time through `leverwise watch --once`, spending each plan."""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import LEVERWISE
from benchmarks.truth import as_array
from leverwise.runtime import storage
from leverwise.simulation import files
from leverwise.simulation.marketplace import Marketplace, Scenario

WEEKS = 12


class Operation:
    def __init__(self, folder):
        self.world, self.folder = Marketplace(Scenario(seed=100, spare_weeks=WEEKS)), folder
        self.config = files.write(self.world, folder)

    def watch(self):
        done = subprocess.run(
            [LEVERWISE, "watch", self.config, "--once"], capture_output=True, text=True
        )
        return done.returncode, done.stdout if done.returncode == 0 else done.stderr

    def runs(self):
        return len(storage.children(f"{self.folder}/.leverwise/plans"))

    def summary(self):
        return json.loads((self.folder / "out" / "summary.json").read_text())

    def live_a_week(self):
        plan = pd.read_csv(self.folder / "out" / "plan.csv")
        self.world.live_week(as_array(self.world, plan, "budget"))
        files.write(self.world, self.folder)

    def spoil(self, name, change):
        table = pd.read_csv(self.folder / name)
        change(table, f"{self.world.weeks[self.world.now - 1]:%Y-%m-%d}")
        table.to_csv(self.folder / name, index=False)


def sound_weeks(operation):
    promotions = alarms = 0
    for _ in range(WEEKS):
        for _ in range(2):  # the second look must start nothing
            operation.watch()
        summary = operation.summary()
        promotions += summary["status"] == "promoted"
        alarms += bool(alerts := summary["monitor"]["alerts"])
        failed = [check["advice"] for check in summary["checks"] if not check["passed"]]
        print(summary["week"], summary["status"], *failed, *alerts, flush=True)
        operation.live_a_week()
    print(f"{WEEKS} weeks: {operation.runs()} runs, {promotions} promotions, {alarms} alarms\n")


def scramble(markets, week):
    newest = markets["week"] == week
    markets.loc[newest, "bookings"] = np.random.default_rng(0).permutation(
        markets["bookings"][newest]
    )


def to_cents(markets, week):
    markets.loc[markets["week"] == week, "rider_coupons"] *= 100


def reverse(units, week):
    """Swap the costs of the arms in all but the latest experiments. History is left sound."""
    old = pd.to_datetime(units["week"]) < pd.Timestamp(week) - pd.Timedelta(weeks=12)
    units.loc[old, "cost"] = (
        units.groupby(["week", "city", "lever"])["cost"].transform("max") - units["cost"]
    )


def faulty_weeks(operation):
    operation.watch()
    faults = {
        "Scrambled outcomes": ("markets.csv", scramble),
        "A lever in cents": ("markets.csv", to_cents),
        "Reversed returns": ("experiments.csv", reverse),
    }
    for name, fault in faults.items():
        operation.live_a_week()
        operation.spoil(*fault)
        status, said = operation.watch()
        champion = operation.summary()["model_version"]
        print(
            f"{name}: exit status {status}, and version {champion} made the plan.\n{said}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["sound", "faulty"])
    for part in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as scratch:
            {"sound": sound_weeks, "faulty": faulty_weeks}[part](Operation(Path(scratch)))
