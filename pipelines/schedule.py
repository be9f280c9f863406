"""A pipeline's tasks on this machine: each in its own process, as soon as those before it end."""

import gc
import json
import multiprocessing
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from graphlib import TopologicalSorter
from importlib import import_module
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from leverwise.pipelines.graph import Task
from leverwise.runtime import scratch

SWITCH = "LEVERWISE_FORK_SERVER"  # "off" starts each task afresh
RESULT = "result.json"


def run(
    tasks: Mapping[str, Task], module: str, root: Path, libraries: Mapping[str, Sequence[str]]
) -> str | None:
    """Run the tasks. Returns the one that failed, if any did, once the others have been stopped.

    This process does no work but imports, so it holds no lock when it forks. Those start a few idle
    threads, of OpenBLAS and Arrow, which renew them in a fork.

    Args:
        tasks: By name.
        module: The name of the one that defines their components.
        root: The folder of their artifacts.
        libraries: By task, modules that several tasks need. They are imported here, in this order
            and while earlier tasks run, and a task starts once its own are in.
    """
    context: Any = multiprocessing.get_context("fork" if forks() else "spawn")
    unloaded = [name for task in libraries if forks() and task in tasks for name in libraries[task]]
    order = TopologicalSorter({name: task.after for name, task in tasks.items()})
    order.prepare()
    ready: list[str] = []
    going: dict[Any, Any] = {}  # processes, by their sentinels
    try:
        while order.is_active():
            ready += order.get_ready()
            for name in [
                name for name in ready if set(libraries.get(name, ())).isdisjoint(unloaded)
            ]:
                ready.remove(name)
                process = context.Process(name=name, target=_call, args=(tasks[name], module, root))
                gc.freeze()  # or the fork's collector would touch, and so copy, every shared page
                process.start()
                going[process.sentinel] = process
            is_importing = bool(unloaded)
            if is_importing:
                preload([unloaded.pop(0)])
            for sentinel in wait(going, timeout=0 if is_importing else None):
                process = going.pop(sentinel)
                process.join()
                if process.exitcode:
                    return str(process.name)
                order.done(process.name)
    finally:
        for process in going.values():
            process.kill()
            process.join()
    return None


def forks() -> bool:
    """Whether tasks are forks of this process. On macOS the system's libraries forbid that."""
    return sys.platform == "linux" and os.environ.get(SWITCH) != "off"


def preload(modules: Sequence[str]) -> None:
    """Import these. If one cannot be, the task that needs it will fail, and say why."""
    for name in modules:
        with suppress(Exception):
            import_module(name)


def _call(task: Task, module: str, root: Path) -> None:
    scratch.follow_the_owner()
    (root / task.name).mkdir(parents=True)
    results = {
        key: json.loads((root / by / RESULT).read_text()) for key, by in task.results.items()
    }
    component = getattr(import_module(module), task.function)
    result = component.execute(**task.arguments, **results)
    (root / task.name / RESULT).write_text(json.dumps(result))
