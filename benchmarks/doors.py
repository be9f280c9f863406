"""What each command, Python call and page costs on one project, for `benchmarks.commands`.

Each function yields a name and its `seconds` and `processor` seconds. An `env` from
`release.unpack` has the release do the work. What that lacks is left out.
"""

import json
import re
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import requests
import yaml

from benchmarks.measure import LEVERWISE, command

EDITS = 5
PAGES = ["", "ask", "answer", "why", "past", "compare", "propose", "decisions"]
CALLS = """
import json, sys, tempfile, time
import pandas as pd, yaml

def timed(name, work):
    began = time.perf_counter(), time.process_time()
    result = work()
    used = time.perf_counter() - began[0], time.process_time() - began[1]
    print(json.dumps([name, dict(zip(["seconds", "processor"], used))]))
    return result

import leverwise
config = yaml.safe_load(open("leverwise.yaml"))
markets, units = pd.read_csv("markets.csv"), pd.read_csv("experiments.csv")
timed("check", lambda: leverwise.check(markets, config, experiments=units))
timed("readout", lambda: leverwise.readout(units, ["activity_before"]))
model = timed("fit", lambda: leverwise.fit(markets, config, experiments=units))
total = timed("Model.plan", model.plan).summary["total"]
timed("Model.plan(total=)", lambda: model.plan(total=round(1.05 * total)))
timed("Model.plan(target_return=)", lambda: model.plan(target_return=1))
for name in ("contributions", "returns", "drivers", "forecast", "curves", "draws"):
    if hasattr(model, name):
        timed(f"Model.{name}", getattr(model, name))
if hasattr(model, "save"):
    with tempfile.TemporaryDirectory() as folder:
        timed("Model.save", lambda: model.save(folder))
        timed("load", lambda: leverwise.load(folder))
"""


def week(config, env):
    """The weekly run, and a what-if on its champion. The other doors need this first."""
    yield "`run`", command("run", config, env=env)
    total = round(1.05 * _cells(config)["budget"].sum())
    yield "`plan --total`", command("plan", config, "--total", total, env=env)


def commands(config, env):
    """The others that need no cluster. `propose` comes last, since it changes the plan."""
    folder = config.parent
    year = pd.Timestamp(_cells(config)["week"].min()).year - 1
    scenario = folder / "scenario.yaml"
    scenario.write_text(yaml.safe_dump({"change": 0.02}))
    lines = {
        "--help": [],
        "init": [folder / "markets.csv", "--out", folder / "guessed.yaml"],
        "check": [config],
        "readout": [folder / "experiments.csv"],
        "run, again": [config],
        "watch --once": [config],
        "plan --target-return 1": [config],
        "returns": [config],
        "bridge": [config, f"{year}Q2", f"{year}Q3"],
        "design": [config],
        "audit": [config],
        "monitor": [config],
        "backtest --weeks 4": [config],
        "models": [config, "list"],
        "doctor": [config],
        "prune": [config],
        "compile": ["--out", folder / "compiled"],
        "decisions": [config],
        "propose": [config, "--scenario", scenario],
    }
    known = subprocess.check_output([LEVERWISE, "--help"], env=env, text=True)
    for name, arguments in lines.items():
        words = name.partition(",")[0].split()
        if re.search(rf"^  {words[0]} ", known, re.M):
            yield f"`{name}`", command(*words, *arguments, env=env)


def calls(config, env):
    """In one Python, so each library's import is charged to the first call that needs it."""
    line = [sys.executable, "-P", "-c", CALLS]
    said = subprocess.check_output(line, cwd=config.parent, env=env, text=True)
    for name, used in map(json.loads, said.splitlines()):
        yield f"`{name}` in Python", used


def pages(config, env):
    """From a request to its last byte. An edit is a median, and no question is asked twice."""
    cells = _cells(config)
    shares = np.linspace(0.9, 0.98, EDITS)

    def limit(kind, name, share):
        amount = round(share * cells["budget"][cells[kind] == name].sum())
        return {"rules": [{kind: name, "bound": "at most", "amount": amount}]}

    edits = {
        "a total": [{"figure": round(share * cells["budget"].sum())} for share in shares],
        "a city": [limit("city", *each) for each in zip(cells["city"].unique(), shares)],
        "a lever": [limit("lever", cells["lever"][0], share) for share in shares],
    }
    line = [LEVERWISE, "serve", config, "--no-browser"]
    with psutil.Popen(line, stdout=subprocess.PIPE, text=True, env=env) as server:
        try:
            address = re.search(r"http\S+", server.stdout.readline())[0]
            yield "The first answer", _fetched(server, address, "answer", {})
            for page in PAGES:
                if used := _fetched(server, address, page, {}):
                    yield f"The page `/{page}`", used
            for name, scenarios in edits.items():
                each = [_fetched(server, address, "answer", asked) for asked in scenarios]
                yield f"An edit of {name}", dict(pd.DataFrame(each).median())
        finally:
            server.terminate()


def _fetched(server, address, page, scenario):
    began = time.perf_counter(), _processor(server)
    response = requests.get(address.replace("/?", f"/{page}?"), {"ask": json.dumps(scenario)})
    used = time.perf_counter() - began[0], _processor(server) - began[1]
    if response.status_code == 404:
        return None
    assert response.ok, response.text
    return dict(zip(["seconds", "processor"], used))


def _processor(server):
    """Its seconds so far, with those of the process that draws its charts."""
    return sum(sum(each.cpu_times()[:4]) for each in (server, *server.children(recursive=True)))


def _cells(config):
    return pd.read_csv(config.parent / "out/plan.csv", dtype={"city": str})
