"""Time and memory of every command, Python call and page on simulated data, beside the release.

The parts are demo, quarter, large, features, ipopt and quick; and, if named, horizons, growth,
reading and tests. Each ratio is given by the clock and by processor time. On a machine that has
other work, only the second means anything.
"""

import argparse
import compileall
import importlib.util
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from benchmarks import doors, release
from benchmarks.measure import command, print_table
from benchmarks.truth import as_array, true_gain
from leverwise.arrays import ratio
from leverwise.simulation import files
from leverwise.simulation.marketplace import Marketplace, Scenario

LARGE = Scenario(cities=1000, weeks=156, levers=4, experiments=5000, units=400)
BASE = Scenario(cities=20, weeks=52, levers=3, experiments=100, units=100)
METHOD = ("train", "smooth", "optimize", "backtest")  # the steps that are not mostly imports
HALVED = ("`run`", "`plan --total`")
EDITS = [f"An edit of {what}" for what in ("a total", "a city", "a lever")]


class Bench:
    """Each part adds to `commands`, which are measurements, and to `ratios` between them."""

    def __init__(self, folder, seed):
        self.folder, self.seed, self.commands, self.ratios = folder, seed, {}, {}

    def demo(self):
        """Every door, on a marketplace of the demo's size."""
        world = Marketplace(Scenario(seed=self.seed))
        every = doors.week, doors.pages, doors.calls, doors.commands
        self.beside_release("The demo", world, every, dict.fromkeys(HALVED, 0.5))

    def quarter(self):
        """A year's edits are held to the release's of a quarter."""
        world = Marketplace(Scenario(seed=self.seed))
        budget = {"max_change": 0.4, "weeks": 13}
        aims = dict.fromkeys(EDITS, 0.25)
        _, then = self.beside_release("A quarter", world, [doors.week, doors.pages], aims, budget)
        config = files.write(world, self.folder / "year", budget=budget | {"weeks": 52})
        year = self.through("A year", config, [doors.week, doors.pages])
        for name in EDITS:
            self.compare(f"A year, over the release's quarter: {name}", year[name], then[name], 1)

    def large(self):
        world = Marketplace(replace(LARGE, seed=self.seed))
        aims = dict.fromkeys(HALVED, 0.5)
        self.beside_release("1,000 cities", world, [doors.week, doors.pages], aims)

    def features(self):
        """Small projects that between them use every key, many of which the release lacks."""
        from tests.test_doors import PROJECTS

        for project in PROJECTS:
            folder = self.folder / project.__name__
            folder.mkdir(parents=True)
            content = project(folder)
            content.get("publishing", {}).pop("approval", None)
            (folder / "leverwise.yaml").write_text(yaml.safe_dump(content))
            self.through(project.__name__, folder / "leverwise.yaml", [doors.week, doors.pages])

    def horizons(self):
        """The demo's world, and the same with its first lever bought nationally."""
        world, seconds = Marketplace(Scenario()), {}
        for name, weeks in {"week": 1, "quarter": 13, "year": 52, "national quarter": 13}.items():
            sections = files.configuration(world)
            sections["budget"] |= {"weeks": weeks}
            folder = self.folder / name
            config = files.write(world, folder, **sections)
            if name.startswith("national"):
                markets, lever = pd.read_csv(folder / "markets.csv"), world.levers[0]
                markets[lever] = markets.groupby("week")[lever].transform("sum", min_count=1)
                sections["markets"] |= {"national": [lever]}
                files.write(world, folder, **sections)
                markets.to_csv(folder / "markets.csv", index=False)
            seconds[name] = self.timed(f"`run` of the demo's {name}", "run", config)["seconds"]
        self.ratio("A quarter's time over a week's", seconds["quarter"] / seconds["week"], most=2)
        self.ratio("A year's time over a week's", seconds["year"] / seconds["week"], most=4)
        national = seconds["national quarter"] / seconds["quarter"]
        self.ratio("A quarter with a national buy, over one without", national, most=2)

    def growth(self):
        """A small run is mostly imports, so the method's own steps are also timed apart."""

        def run(name, scenario):
            config = files.write(Marketplace(scenario), self.folder / name)
            sizes = f"{scenario.cities} cities, {scenario.weeks} weeks, {scenario.levers} levers"
            used = self.timed(f"`run`: {sizes}", "run", config)
            steps = dict(re.findall(r"^(\w+) .* ([\d.]+) s$", used["progress"], re.M))
            own = sum(float(steps[step]) for step in METHOD)
            return {"time": used["seconds"], "the method's time": own, "memory": used["GB"]}

        base = run("base", BASE)
        for size in ("cities", "weeks", "levers"):
            for what, used in run(size, replace(BASE, **{size: 10 * getattr(BASE, size)})).items():
                self.ratio(f"Ten times the {size}: {what}", used / base[what], most=12)

    def ipopt(self):
        from benchmarks import horizon, optimizer, surfaces

        problem = surfaces.problem(1000)
        own, theirs = optimizer.admm(problem, optimizer.QUICK, 20)[0], optimizer.ipopt(problem)[0]
        self.ratio("1,000 cities: IPOPT's time over our optimizer's", theirs / own, 40)
        faster = horizon.contest(self.seed)["Ratio"]
        self.ratio("A quarter with rules: IPOPT's time over our optimizer's", faster, 20)

    def quick(self):
        rng = np.random.default_rng(self.seed)
        spend = np.linspace(0, 1000, 11)
        folder = self.folder / "quick"
        folder.mkdir(parents=True)
        cells = pd.MultiIndex.from_product([range(10_000), list("abc"), spend])
        curves = cells.to_frame(index=False, name=["city", "lever", "spend"])
        curves["outcome"] = (rng.lognormal(6, 0.5, (30_000, 1)) * np.log1p(spend / 200)).ravel()
        curves.to_csv(file := folder / "curves.csv", index=False)
        line = "allocate", file, "--total", 9e6, "--out", folder
        now = self.timed("`allocate`, 10,000 cities", *line)
        self.compare("`allocate`, 10,000 cities", now, command(*line, env=self.release[1]), 1)

    def reading(self):
        """Two million rows of history, by day and channel, and as many unit rows."""
        folder = self.folder / "reading"
        configs = {"unit rows": files.write(Marketplace(LARGE), folder)}
        rng, days = np.random.default_rng(0), pd.date_range("2023-01-02", periods=1001)
        keys = [days, [f"Städtchen {i}" for i in range(500)], list("abcd")]
        rows = pd.MultiIndex.from_product(keys, names=["week", "city", "channel"]).to_frame()
        rows[["spend", "outcome"]] = rng.lognormal([5, 8], 0.2, (len(rows), 2)).round(2)
        rows.to_csv(folder / "export.csv", index=False)
        configs["history"] = folder / "export.yaml"
        configs["history"].write_text(
            "markets: {path: export.csv, channel: channel, levers: [a, b, c, d]}"
        )
        for name, config in configs.items():
            now = self.timed(f"`check`, on 2M rows of {name}", "check", config)
            then = self.timed(f"The release, on {name}", "check", config, env=self.release[1])
            self.compare(f"Reading {name}", now, then, 1)

    def tests(self):
        """pytest's summaries go to standard error: a suite that fails is still timed."""
        line, seconds = [sys.executable, "-m", "pytest", "-q", "-n", "2", "--dist", "loadfile"], []
        for name, (source, env) in {"now": (release.ROOT, None), "release": self.release}.items():
            began = time.perf_counter()
            failed = subprocess.run(line, cwd=source, env=env, stdout=sys.stderr).returncode
            seconds.append(time.perf_counter() - began)
            self.commands[f"`make test`, {name}{' (failed)' * bool(failed)}"] = {
                "seconds": seconds[-1]
            }
        self.ratio("`make test`: our time over the release's", seconds[0] / seconds[1], most=0.6)

    @cached_property
    def release(self):
        source, env = release.unpack(self.folder)
        compileall.compile_dir(source, quiet=1)
        return source, env

    def beside_release(self, case, world, ways, aims, budget=None):
        """Both versions' figures for a `world`, by each of the `ways` of `doors`.

        They take turns, so that both meet the same load. By default the `aims` are to be no slower.
        """
        configs = [self.folder / case / side / "leverwise.yaml" for side in ("ours", "release")]
        for config in configs:
            files.write(world, config.parent, **({"budget": budget} if budget else {}))
        now = {}
        then = {}
        for way in ways:
            now |= self.through(case, configs[0], [way])
            then |= dict(way(configs[1], self.release[1]))
            if way is doors.week and not budget:
                plans = (pd.read_csv(config.parent / "out/plan.csv") for config in configs)
                ours, theirs = (true_gain(world, as_array(world, each, "budget")) for each in plans)
                self.ratio(f"{case}: our plan's true gain over the release's", ours / theirs, 1)
        for name in (name for name in now if name in then):
            self.compare(f"{case}: {name}", now[name], then[name], aims.get(name, 1))
        memory = now["`run`"]["GB"] / then["`run`"]["GB"]
        self.ratio(f"{case}: our run's memory over the release's", memory, most=1)
        return now, then

    def through(self, case, config, ways):
        """Our figures alone."""
        found = {}
        for name, used in (each for way in ways for each in way(config, None)):
            found[name] = self.note(f"{case}: {name}", used)
        return found

    def timed(self, name, *arguments, env=None):
        return self.note(name, command(*arguments, env=env))

    def note(self, name, used):
        self.commands[name] = {key: value for key, value in used.items() if key != "progress"}
        print(f"{name}: {used['seconds']:.2f} s", used.get("progress", ""), file=sys.stderr)
        return used

    def compare(self, name, now, then, most):
        """Our time over the release's. The aim is on the clock."""
        self.ratio(name, now["seconds"] / then["seconds"], most=most)
        self.ratios[name]["by processor time"] = float(
            ratio(now["processor"], then["processor"], np.nan)
        )

    def ratio(self, name, value, least=0, most=np.inf):
        aim = f"at least {least}" if least else f"at most {most}"
        met = "yes" if least <= value <= most else "no"
        self.ratios[name] = {"ratio": value, "aim": aim, "met": met}


if __name__ == "__main__":
    usual = ["demo", "quarter", "large", "features", "ipopt", "quick"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=usual)
    parser.add_argument("--keep", type=Path, help="leave the files in this new folder")
    parser.add_argument("--seed", type=int, default=0, help="of the marketplaces; 0 is the demo's")
    options = parser.parse_args()
    if unknown := set(options.parts) - {*usual, "horizons", "growth", "reading", "tests"}:
        parser.error(f"there is no part {unknown.pop()}")
    if not Path(importlib.util.find_spec("evidently").cached).exists():
        parser.error("the libraries have no bytecode, which would swamp the times: `make install`")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(options.keep or scratch).absolute(), options.seed)
        try:
            for part in options.parts:
                getattr(bench, part)()
        finally:  # a part that fails loses none of the earlier ones
            for table in filter(None, (bench.commands, bench.ratios)):
                print_table(pd.DataFrame.from_dict(table, orient="index"))
