"""Shards of cities, kept in this process or by Ray actors, behind one `map`.

Work is a pure function of a shard and its arguments, and no city's result depends on the others
in its shard. So Ray, its size and the loss of a worker cannot change an answer.
"""

import logging
import os
import secrets
import shlex
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol, TypeVar

from leverwise.errors import LeverwiseError
from leverwise.runtime import machine

Result = TypeVar("Result")
RAY_PAYS_FROM = 30.0  # seconds of serial work: a start takes about 5, and a round trip 5 ms
REBUILDS = 3
JOINING_SECONDS = 60.0  # for a node that is listed to take an actor
_TOKEN = secrets.token_hex(32)  # a process reads Ray's token once, so each session needs the same


class Pool(Protocol):
    """Whatever holds the shards, and can run a function on each."""

    def hold(self, shards: Sequence[Any]) -> None:
        """Take these `shards` in place of any others. The same ones again cost nothing."""
        ...

    def map(self, work: Callable[..., Result], *each: Sequence[Any]) -> list[Result]:
        """`work(shard, *its entry of each)` for every shard, in order."""
        ...


class LocalPool:
    """A pool in this process."""

    def __init__(self, shards: Sequence[Any]) -> None:
        self.shards = shards

    def hold(self, shards: Sequence[Any]) -> None:
        self.shards = shards

    def map(self, work: Callable[..., Result], *each: Sequence[Any]) -> list[Result]:
        return [work(*arguments) for arguments in zip(self.shards, *each)]


class RayPool:
    """One actor for each processor, holding a run of shards between calls."""

    def __init__(self, shards: Sequence[Any]) -> None:
        import ray

        self._own_node = ray.get_runtime_context().get_node_id()
        self._nodes = _seats()
        self._shards: Sequence[Any] = ()
        self._runs: list[slice] = []
        self.actors: list[Any] = []
        self.hold(shards)

    def hold(self, shards: Sequence[Any]) -> None:
        if shards is self._shards or not shards:
            return
        count = min(len(self._nodes), len(shards))
        edges = [len(shards) * i // count for i in range(count + 1)]
        self._shards = shards
        self._runs = [slice(*edge) for edge in pairwise(edges)]
        # An actor takes its calls in order, and one that is lost fails the next `map`.
        for actor, run in zip(self.actors, self._runs):
            actor.hold.remote(shards[run])
        self.actors = self.actors[:count] + [self._start(i) for i in range(len(self.actors), count)]

    def _start(self, i: int) -> Any:
        """An actor reserves no processor, so it starts even on a full or a shrunken cluster.

        The driver's node hears of a new one a moment after `ray.nodes()` lists it. In that moment
        a soft affinity would quietly put the actor beside the driver, and leave the worker idle.
        """
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        place: Any = NodeAffinitySchedulingStrategy(self._nodes[i], soft=False)
        keeper: Any = ray.remote(num_cpus=0, scheduling_strategy=place)(LocalPool)
        return keeper.remote(self._shards[self._runs[i]])

    def map(self, work: Callable[..., Result], *each: Sequence[Any]) -> list[Result]:
        import ray
        from ray.exceptions import ActorUnschedulableError, ObjectLostError, RayActorError

        results: dict[int, list[Result]] = {}
        waiting, losses = list(range(len(self.actors))), [0] * len(self.actors)
        patience = time.monotonic() + JOINING_SECONDS
        while True:
            sent = [
                self.actors[i].map.remote(work, *(entry[self._runs[i]] for entry in each))
                for i in waiting
            ]
            for i, pending in zip(waiting, sent):
                try:
                    results[i] = ray.get(pending)
                except (ActorUnschedulableError, ObjectLostError, RayActorError) as error:
                    early = isinstance(error, ActorUnschedulableError)
                    if not (early and time.monotonic() < patience and self._nodes[i] in _seats()):
                        self._nodes[i] = self._own_node
                        losses[i] += 1
            if not (waiting := [i for i in waiting if i not in results]):
                return [result for i in sorted(results) for result in results[i]]
            if max(losses) >= REBUILDS:
                raise LeverwiseError(f"A Ray worker was lost {REBUILDS} times. Check its memory.")
            time.sleep(0.2)
            for i in waiting:
                self.actors[i] = self._start(i)


def _seats() -> list[str]:
    """The node of each processor, with nodes taking turns. A cluster with none lends its driver."""
    import ray

    alive = [node for node in ray.nodes() if node["Alive"]]
    seats = [(i, n["NodeID"]) for n in alive for i in range(int(n["Resources"].get("CPU", 0)))]
    return [node for _, node in sorted(seats)] or [ray.get_runtime_context().get_node_id()]


def wants_ray(setting: str, seconds: float) -> bool:
    """Whether to use Ray for work that would take about this long in one process."""
    if setting != "auto":
        return setting == "always"
    if os.environ.get("RAY_ADDRESS"):
        return True
    in_a_pod = "KUBERNETES_SERVICE_HOST" in os.environ  # whose memory was sized without Ray
    return seconds > RAY_PAYS_FROM and machine.processors() > 1 and not in_a_pod


@contextmanager
def seated(on_ray: bool) -> Iterator[int]:
    """How many shards a `pool` inside this block works on at once, so as to cut them to suit."""
    if not on_ray:
        yield 1
        return
    with ray_session():
        yield len(_seats())


@contextmanager
def pool(shards: Sequence[Any], on_ray: bool) -> Iterator[Pool]:
    """A pool of these shards, in a Ray session if `on_ray`."""
    if not on_ray:
        yield LocalPool(shards)
        return
    with ray_session():
        yield RayPool(shards)


@contextmanager
def ray_session() -> Iterator[None]:
    """Use the Ray that is connected, the one at `RAY_ADDRESS`, or a private one on loopback."""
    address = os.environ.get("RAY_ADDRESS", "local")
    with tempfile.TemporaryDirectory() as home:
        private = private_ray_environment(Path(home)) if address == "local" else {}
        python = spaceless_python(Path(home)) if private else sys.executable
        with environment(private), executable(python):  # the import reads some of the first
            import ray

            if ray.is_initialized():
                yield
                return
            local: dict[str, Any] = {"include_dashboard": False} if private else {}
            try:
                session: AbstractContextManager[Any] = ray.init(
                    address, log_to_driver=False, logging_level=logging.ERROR, **local
                )
            except (ConnectionError, ValueError) as error:
                raise LeverwiseError(
                    f"Ray does not answer at {address} ({error}). Start it, or unset RAY_ADDRESS."
                ) from error
            with session:
                yield


def private_ray_environment(home: Path) -> dict[str, str]:
    """The environment in which a Ray head connects to nothing but loopback.

    A head asks cloud metadata addresses who hosts it, even with usage statistics off, unless its
    home holds a bootstrap configuration.
    """
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(home),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": _TOKEN,
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }


def spaceless_python(folder: Path) -> str:
    """This interpreter, by a link in `folder` if need be: Ray passes its path to bash unquoted."""
    python = Path(sys.executable)
    if shlex.quote(str(python)) == str(python):
        return str(python)
    (folder / "prefix").symlink_to(python.parents[1])
    return str(folder / "prefix" / python.parent.name / python.name)


@contextmanager
def executable(python: str) -> Iterator[None]:
    """Have libraries start their processes with `python`."""
    before, sys.executable = sys.executable, python
    try:
        yield
    finally:
        sys.executable = before


@contextmanager
def environment(changes: dict[str, str]) -> Iterator[None]:
    """Set variables for the processes that start inside this block."""
    before = {name: os.environ[name] for name in changes if name in os.environ}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in changes:
            del os.environ[name]
        os.environ.update(before)
