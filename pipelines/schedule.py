"""Start each of a pipeline's tasks as soon as its inputs exist, as a cluster does.

`kfp.local` resolves each task's inputs, runs its command and collects its outputs, but by itself
takes tasks one at a time. Only that loop is replaced here.
"""

import builtins
import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

from kfp import local
from kfp.local import io, placeholder_utils, status, utils
from kfp.local.orchestrator.orchestrator_utils import OrchestratorUtils
from kfp.local.orchestrator.task_executor import execute_single_task


def run(
    pipeline: Any, arguments: dict[str, Any], root: Path, stop: Callable[[], None]
) -> str | None:
    """Returns the task that failed first, if any did. `stop` must end all that are under way."""
    spec, store = pipeline.pipeline_spec, io.IOStore()
    local.init(runner := local.SubprocessRunner(use_venv=False), str(root), str(root / "work"))
    inputs = OrchestratorUtils.join_user_inputs_and_defaults(arguments, spec.root.input_definitions)
    for key, value in inputs.items():
        store.put_parent_input(key, value)
    executors = spec.deployment_spec["executors"].items()
    shared = {
        "pipeline_resource_name": spec.pipeline_info.name,
        "components": dict(spec.components),
        "executors": {name: utils.struct_to_executor_spec(each) for name, each in executors},
        "io_store": store,
        "pipeline_root": str(root),
        "runner": runner,
        "unique_pipeline_id": placeholder_utils.make_random_id(),
        "fail_stack": [],
    }
    tasks = dict(spec.root.dag.tasks)

    def execute(name: str) -> Any:
        threading.current_thread().name = name  # the log marks each line with it
        return execute_single_task(name, tasks[name], **shared)

    order = TopologicalSorter({name: list(task.dependent_tasks) for name, task in tasks.items()})
    order.prepare()
    going: dict[Future[Any], str] = {}
    with _globals_restored(), ThreadPoolExecutor(len(tasks)) as threads:
        try:
            while order.is_active():
                going |= {threads.submit(execute, name): name for name in order.get_ready()}
                for ended in wait(going, return_when=FIRST_COMPLETED).done:
                    name, (outputs, outcome) = going.pop(ended), ended.result()
                    if outcome != status.Status.SUCCESS:
                        return name
                    for key, output in outputs.items():
                        store.put_task_output(name, key, output)
                    order.done(name)
        finally:
            stop()
    return None


@contextmanager
def _globals_restored() -> Iterator[None]:
    """Each task swaps `print` and the root logger, and tasks that overlap swap them back amiss."""
    logger, printing = logging.getLogger(), builtins.print
    level, handlers = logger.level, logger.handlers[:]
    try:
        yield
    finally:
        builtins.print, logger.handlers = printing, handlers
        logger.setLevel(level)
