"""Timing, memory and tables, shared by the benchmarks."""

import ctypes
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from leverwise.runtime.workers import environment

LEVERWISE = Path(sys.executable).with_name("leverwise")
NOTHING = subprocess.DEVNULL
PR_SET_CHILD_SUBREAPER = 36


def fastest(work, repeats=3, clock=time.perf_counter):
    """The least time over some calls, and the last call's result."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = work()
        times.append(clock() - start)
    return min(times), result


def command(*arguments, env=None):
    """The seconds and `processor` seconds of `leverwise`, its peak gigabytes, and its progress.

    All its processes count. A page that several of them share is counted once (their proportional
    set sizes are summed).
    """
    _adopt_orphans()
    spent = _children_seconds()
    start, peak, line = time.perf_counter(), 0, [LEVERWISE, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as said:
        process = psutil.Popen(line, stdin=NOTHING, stdout=NOTHING, stderr=said, env=env)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(map(_memory, family)))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.5)  # each look walks the page tables, which takes processor time
        seconds = time.perf_counter() - start
        psutil.wait_procs(psutil.Process().children(), timeout=1)  # any orphans
        said.seek(0)
        progress = said.read()
    if process.returncode:
        raise SystemExit(f"leverwise {arguments[0]} failed:\n{progress}")
    processor = _children_seconds() - spent
    return {"seconds": seconds, "processor": processor, "GB": peak / 1e9, "progress": progress}


def _adopt_orphans():
    """A process whose parent was killed would otherwise take its processor time with it."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def _children_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def _memory(process):
    with suppress(psutil.Error):
        return process.memory_full_info().pss
    return 0


def in_parallel(work, tasks):
    """One single-threaded process for each processor."""
    with environment({"OMP_NUM_THREADS": "1"}), multiprocessing.get_context("spawn").Pool() as pool:
        return pool.starmap(work, tasks, chunksize=1)


def print_table(table, form="{:,.3g}"):
    """As Markdown, ready for `docs/benchmarks.md`."""

    def text(value):
        return value if isinstance(value, str) else "" if value != value else form.format(value)

    rows = [["", *map(str, table.columns)], ["---", *["---:"] * table.shape[1]]]
    rows += [[str(name), *map(text, values)] for name, *values in table.itertuples()]
    print(*(f"| {' | '.join(row)} |" for row in rows), "", sep="\n", flush=True)
