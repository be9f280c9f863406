"""Runs on this machine: stopped part of the way, and beside Kubeflow's own runner."""

import importlib.util
import json
import os
import signal
import subprocess
import sys

import psutil
import pytest

from leverwise.components.job import Project
from leverwise.errors import LeverwiseError
from leverwise.pipelines import local, supervisor
from leverwise.runtime import scratch
from tests.support import services, worlds

BY_KFP = """
import sys
from kfp import local
from leverwise.pipelines.definitions import build

sys.executable = "python3"  # kfp.local pastes it into a shell's command, unquoted
local.init(local.SubprocessRunner(use_venv=False))
build("weekly", on_cluster=False)(config=sys.argv[1])
"""
OWNER = """
from leverwise.pipelines import local

local.SUPERVISOR = "supervisor"
with local.runner("weekly") as runner:
    for line in runner.supervisor.stdout:
        print(line.decode(), end="", flush=True)
"""
SUPERVISOR = """
import os, pathlib
from leverwise.pipelines import graph, schedule
from leverwise.runtime import scratch

if __name__ == "__main__":
    scratch.follow_the_owner()
    code = {"code": "import subprocess; subprocess.call('echo going; exec sleep 600', shell=True)"}
    tasks = {"a": graph.Task("a", "execute", [], code, {}), "b": graph.Task("b", "", ["a"], {}, {})}
    root = pathlib.Path(os.environ["TMPDIR"])
    schedule.run(tasks, "tests.support.components", root, {"b": ["slow"]})
"""


def hear_ctrl_c():
    """A shell has its background jobs, and so perhaps these tests, ignore it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def launched(config):
    return psutil.Popen(
        [worlds.BIN / "leverwise", "run", config],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=hear_ctrl_c,
    )


def started(config, step, process=None):
    """A `leverwise run`, at the moment that it starts a step."""
    logs = config.parent / ".leverwise/logs"
    before = set() if process else set(logs.glob("*"))
    process = process or launched(config)

    def reached():
        assert process.poll() is None, process.stderr.read()
        mark = f'"step": "{step}", "event": "started"'
        return any(mark in log.read_text() for log in set(logs.glob("*")) - before)

    services.wait_until(reached, step)
    return process


@pytest.mark.services
def test_a_run_killed_part_of_the_way_changes_nothing_and_the_next_finishes(published):
    world, config, plan = worlds.small(), published, published.parent / "out/plan.csv"
    before = plan.read_bytes()
    world.live_week(world.spend[:, world.now])
    worlds.write(world, config.parent)

    def champion():
        versions = json.loads(worlds.invoke("models", config, "list", "--json"))
        return [found["version"] for found in versions if "champion" in found["aliases"]]

    for step in ("train", "register"):
        process = started(config, step)
        family = process.children(recursive=True)
        assert len(family) >= 2  # the supervisor and the step
        process.kill()  # the runner alone: its step must notice, and leave
        process.communicate()
        services.wait_until(
            lambda own=family: not any(map(services.is_alive, own)), "the step to leave"
        )
        assert (plan.read_bytes(), champion()) == (before, [1]), step

    done = worlds.command("watch", config, "--once")
    assert "promoted" in done.stdout
    assert plan.read_bytes() != before
    assert champion() != [1]
    reused = {line.split()[0] for line in done.stderr.splitlines() if line.endswith("unchanged")}
    assert reused - {"drift"} == {"features", "train", "smooth", "optimize", "backtest"}
    assert "Nothing has changed" in worlds.invoke("watch", config, "--once")


def test_every_module_to_preload_exists():
    """The supervisor passes over one that does not, so a renaming would only show as lost time."""
    names = [*supervisor.EVERY_STEP, *supervisor.MLFLOW, *supervisor.WHILE_WAITING]
    names += [name for each in supervisor.LAST_STEPS.values() for name in each]
    for name in (*names, supervisor.NETWORK, supervisor.PLUG_INS, local.SUPERVISOR):
        assert importlib.util.find_spec(name), name


@pytest.mark.parametrize("forks", ["on", "off"])
def test_a_killed_owner_leaves_nothing_even_while_the_supervisor_is_importing(tmp_path, forks):
    (tmp_path / "slow.py").write_text("import time; print('importing\\n', end=''); time.sleep(600)")
    (tmp_path / "supervisor.py").write_text(SUPERVISOR)
    env = os.environ | {"TMPDIR": str(tmp_path), "LEVERWISE_FORK_SERVER": forks}
    env["PYTHONPATH"] = os.pathsep.join([str(tmp_path), str(worlds.ROOT)])
    owner = psutil.Popen([sys.executable, "-c", OWNER], env=env, stdout=subprocess.PIPE, text=True)
    awaited = {"going\n", "importing\n"} if forks == "on" else {"going\n"}
    assert {owner.stdout.readline() for _ in awaited} == awaited
    family = owner.children(recursive=True)
    assert len(family) >= 3  # the supervisor, the step and its own child
    owner.kill()
    owner.wait()
    services.wait_until(lambda: not any(map(services.is_alive, family)), "all to leave")
    assert not [*tmp_path.glob(f"{scratch.PREFIX}*")]


@pytest.mark.services
def test_kubeflows_own_runner_makes_the_same_plan(world, tmp_path):
    ours, theirs = (worlds.write(world, tmp_path / name) for name in ("ours", "theirs"))
    worlds.command("run", ours)
    env = os.environ | {"PATH": f"{worlds.BIN}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run([sys.executable, "-c", BY_KFP, theirs], cwd=tmp_path, env=env, check=True)
    for name in ("plan.csv", "forecast.csv"):
        assert (theirs.parent / "out" / name).read_text() == (
            ours.parent / "out" / name
        ).read_text()


def test_a_second_run_waits_its_turn_and_ctrl_c_stops_it_cleanly(world, tmp_path):
    config = worlds.write(world, tmp_path)
    with local.turn(Project.at(str(config)), print):
        process = launched(config)
        assert "Waiting" in process.stderr.readline()
    os.killpg(started(config, "features", process).pid, signal.SIGINT)
    said = process.communicate()[1]
    assert process.returncode == 130
    assert said.startswith("validate")
    assert said.endswith("Stopped.\n")
    assert "Traceback" not in said
    assert not (tmp_path / "out").exists()


def test_an_unreachable_mlflow_is_named_before_any_training(world, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", url := f"http://127.0.0.1:{services.free_port()}")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with pytest.raises(
        LeverwiseError, match=f"'validate' failed. MLflow at {url} failed: it does not"
    ):
        worlds.invoke("run", worlds.write(world, tmp_path))


def test_a_pipeline_runs_without_the_fork_server(published):
    done = worlds.command("monitor", published, env=os.environ | {"LEVERWISE_FORK_SERVER": "off"})
    assert "monitor.html" in done.stdout


def test_a_step_that_dies_on_a_full_disk_is_not_said_to_lack_memory(tmp_path, monkeypatch):
    log = local._Log(tmp_path, "weekly")
    assert "memory" in str(log.failure("train"))
    monkeypatch.setattr(local.machine, "LEAST_ROOM", float("inf"))
    assert "disk is full" in str(log.failure("train"))
