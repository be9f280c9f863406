"""Ray, for real. Each case is a script, since Ray reads its environment once, on import."""

import os
import subprocess
import sys

import pytest

from leverwise.runtime.workers import wants_ray
from tests.support import services, worlds

PROBLEM = """
import numpy as np
from benchmarks.surfaces import problem
from leverwise.config.schema import Optimizer
from leverwise.optimizer import admm

posed = problem(60, levers=2)
here = admm.solve(posed, Optimizer(solver="cvxopt", ray="never")).plan
"""
PRIVATE = """
import leverwise, psutil
from leverwise.runtime import workers
from tests.support import worlds

assert np.array_equal(admm.solve(posed, Optimizer(solver="cvxopt", ray="always")).plan, here)
with workers.ray_session():  # a second one, for sampling and fitting
    world = worlds.small(experiments=0)
    configs = (worlds.configuration(world, optimizer={"ray": use}) for use in ("always", "never"))
    there, alone = (leverwise.fit(world.markets(), config).plan().cells for config in configs)
    assert there.equals(alone)
    family = psutil.Process().children(recursive=True)
    peers = {c.raddr.ip for member in family for c in member.net_connections("tcp") if c.raddr}
    assert {peer.removeprefix("::ffff:") for peer in peers} == {"127.0.0.1"}
"""
LOSING_A_NODE = """
import sys, ray, psutil
from leverwise.runtime import workers
from tests.support.services import kill_family, wait_until

advance, placed = admm.Iterate.advance, []

def advance_and_kill(iterate, done):
    if done in (3, 4):
        placed.append(iterate.cities._pool.map(lambda _: ray.get_runtime_context().get_node_id()))
    if done == 3:
        kill_family(psutil.Process(int(sys.argv[1])), own=False)
    return advance(iterate, done)

admm.Iterate.advance = advance_and_kill
with workers.ray_session():
    wait_until(lambda: ray.cluster_resources().get("CPU") == 2, "both nodes")
    assert np.array_equal(admm.solve(posed, Optimizer(solver="cvxopt")).plan, here)
assert [(len(shards), len(set(shards))) for shards in placed] == [(2, 2), (2, 1)], placed
"""


A_FIT_THAT_LOSES_A_WORKER = """
import leverwise, ray
from leverwise.estimator.inference import objective
from leverwise.runtime import workers
from leverwise.simulation import files
from tests.support import worlds
from tests.support.services import wait_until

objective.SHARD = 1  # a city each
world = worlds.small(cities=4, experiments=8)
spread, nodes = workers.RayPool.map, []

def map_and_kill(pool, work, *each):
    nodes.append(set(spread(pool, lambda _: ray.get_runtime_context().get_node_id())))
    if len(nodes) == 10:
        ray.kill(pool.actors[1])
    return spread(pool, work, *each)

def fitted(use):
    config = worlds.configuration(world, model={"ray": use})
    frames = {"experiments": files.experiments(world)}
    return leverwise.fit(world.markets(), config, **frames)._fitted.estimator.parameters

workers.RayPool.map = map_and_kill
with workers.ray_session():
    wait_until(lambda: ray.cluster_resources().get("CPU") == 2, "both nodes")
    there = fitted("always")
alone = fitted("never")
assert len(nodes[0]) == 2 and len(nodes) > 20, nodes
for name in alone:
    np.testing.assert_allclose(there[name], alone[name], rtol=1e-4, atol=1e-6)
"""


def run(script, *arguments, **environment):
    line = [sys.executable, "-c", PROBLEM + script, *arguments]
    return subprocess.run(
        line, cwd=worlds.ROOT, env=os.environ | environment, timeout=300
    ).returncode


def test_a_private_ray_gives_the_in_process_plan_and_talks_only_to_loopback():
    assert run(PRIVATE) == 0


@pytest.mark.services
def test_losing_one_of_two_nodes_midway_gives_the_in_process_plan():
    with services.ray_cluster(dashboard=False) as ray:
        assert run(LOSING_A_NODE, ray.worker, RAY_ADDRESS=ray.address, **ray.env) == 0


@pytest.mark.services
def test_a_fit_on_two_nodes_that_loses_a_worker_is_the_in_process_one():
    with services.ray_cluster(dashboard=False) as ray:
        assert run(A_FIT_THAT_LOSES_A_WORKER, RAY_ADDRESS=ray.address, **ray.env) == 0


@pytest.mark.parametrize(
    ("setting", "seconds", "wanted"),
    [("auto", 1, False), ("always", 0, True), ("never", 1e6, False)],
)
def test_ray_is_not_started_for_little_work(setting, seconds, wanted):
    assert wants_ray(setting, seconds) == wanted
