"""How a step, in its own process, tells whoever runs it what is happening."""

import gc
import json
import os
import select
import sys
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from leverwise.errors import InputError, explain

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
MARK = "@@leverwise "
SUPERVISED = "LEVERWISE_SUPERVISED"


def emit(step: str, event: str, **details: Any) -> None:
    if os.environ.get(SUPERVISED):
        print(f"\n{MARK}{json.dumps({'step': step, 'event': event, **details})}", flush=True)


def parse(line: str) -> dict[str, Any] | None:
    line = line.strip()
    return json.loads(line.removeprefix(MARK)) if line.startswith(MARK) else None


def step(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Report the start, the end and any failure, and never outlive the run."""

    @wraps(work)
    def reported(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
        if os.environ.get(SUPERVISED):
            threading.Thread(target=_leave_with_the_runner, daemon=True).start()
        gc.set_threshold(100_000)  # most of a step's time is imports, which collecting slows
        emit(work.__name__, "started")
        try:
            result = work(*given, **named)
        except InputError as error:
            emit(work.__name__, "refused", problems=error.problems)
            raise
        except Exception as error:
            emit(work.__name__, "failed", reason=explain(error))
            raise
        emit(work.__name__, "finished")
        return result

    return reported


def _leave_with_the_runner() -> None:
    """A killed runner closes the pipe that it reads. Its step must not go on to publish."""
    watcher = select.poll()
    watcher.register(sys.stdout.fileno(), select.POLLERR)
    watcher.poll()
    os._exit(1)
