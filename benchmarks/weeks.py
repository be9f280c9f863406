"""Simulated weeks fed one at a time through `leverwise watch --once`, spending each plan.

`sound` has experiments. `nudged` and `dead` have only their own nudges, and no leave to act on
correlations; in `dead` the levers do nothing.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

from benchmarks.measure import LEVERWISE
from benchmarks.operation import published
from benchmarks.truth import as_array
from leverwise.simulation import files
from leverwise.simulation.marketplace import Marketplace, Scenario

ON_NUDGES = {"gate": {}, "exploration": {"enabled": True}}
UNTESTED = {"experiments": 0, "uptake": 0.04, "spare_weeks": 26}
PARTS = {
    "sound": (Scenario(100, spare_weeks=12), {}),
    "nudged": (Scenario(100, **UNTESTED), ON_NUDGES),
    "dead": (Scenario(100, **UNTESTED, potency=0.0), ON_NUDGES),
}


def summaries(scenario, sections, folder):
    world = Marketplace(scenario)
    for _ in range(scenario.spare_weeks):
        config = files.write(world, folder, watch={"settle_seconds": 0}, **sections)
        subprocess.run([LEVERWISE, "watch", config, "--once"], capture_output=True, check=True)
        yield json.loads((folder / "out" / "summary.json").read_text())
        world.live_week(as_array(world, published(folder), "budget"))


def play(part, folder):
    promotions = alarms = claims = 0
    for week, summary in enumerate(summaries(*PARTS[part], folder), 1):
        promotions += summary["status"] == "promoted"
        alarms += bool(alerts := summary["monitor"]["alerts"])
        claims += summary["gain_low"] > 0 or (summary["ledger"] or {}).get("earned_low", 0) > 0
        failed = [check["name"] for check in summary["checks"] if not check["passed"]]
        print(part, week, summary["status"], *failed, *alerts, flush=True)
        if part == "nudged" and promotions:
            break
    print(f"{week} weeks: {promotions} promotions, {claims} claims of a gain, {alarms} alarms\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*PARTS])
    for part in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as scratch:
            play(part, Path(scratch))
