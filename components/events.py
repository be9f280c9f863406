"""How a step, in its own process, tells whoever runs it what is happening."""

import json
import math
import os
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from leverwise.components import pod
from leverwise.errors import InputError, explain
from leverwise.runtime import machine, progress

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
MARK = "@@leverwise "
SUPERVISED = "LEVERWISE_SUPERVISED"


def emit(step: str, event: str, **details: Any) -> None:
    """Print an event for the supervisor, if there is one."""
    if os.environ.get(SUPERVISED):
        line = json.dumps({"step": step, "event": event, **details})
        sys.stdout.write(f"\n{MARK}{line}\n")  # in one write, since all steps share the pipe
        sys.stdout.flush()


def parse(line: str) -> dict[str, Any] | None:
    """The event on a line of a step's output; None for any other line."""
    if line.startswith(MARK):
        with suppress(ValueError):  # another step's output has cut into a very long one
            return dict(json.loads(line.removeprefix(MARK)))
    return None


def figures(content: Mapping[str, Any]) -> dict[str, float]:
    """The entries that Kubeflow can show as metrics. Its launcher cannot parse a NaN."""
    numbers = {name: value for name, value in content.items() if type(value) is not bool}
    numbers = {name: value for name, value in numbers.items() if isinstance(value, int | float)}
    return {name: value for name, value in numbers.items() if math.isfinite(value)}


def step(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Set the process up for a step, and report its start, its end and any failure."""

    @wraps(work)
    def reported(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
        machine.collect_seldom()
        pod.adopt_storage()
        began = time.monotonic()
        emit(work.__name__, "started")
        try:
            with progress.heard_by(lambda news: emit(work.__name__, "progress", news=news)):
                result = work(*given, **named)
        except InputError as error:
            emit(work.__name__, "refused", problems=error.problems)
            raise
        except Exception as error:
            emit(work.__name__, "failed", reason=explain(error))
            raise
        emit(work.__name__, "finished", seconds=time.monotonic() - began)
        return result

    return reported
