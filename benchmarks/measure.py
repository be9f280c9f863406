"""Timing, memory and tables, shared by the benchmarks."""

import multiprocessing
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from leverwise.runtime.workers import environment

LEVERWISE = Path(sys.executable).with_name("leverwise")


def fastest(work, repeats=3):
    """The least time over some calls, and the last call's result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def command(*arguments, env=None):
    """The seconds that `leverwise` takes, its processes' peak gigabytes, and its progress.

    A page that several of them share is counted once (their proportional set sizes are summed).
    """
    start, peak, line = time.perf_counter(), 0, [LEVERWISE, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as said:
        process = psutil.Popen(line, stdout=subprocess.DEVNULL, stderr=said, env=env)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(map(_memory, family)))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.5)  # each look walks the page tables, which takes processor time
        seconds = time.perf_counter() - start
        said.seek(0)
        progress = said.read()
    if process.returncode:
        raise SystemExit(f"leverwise {arguments[0]} failed:\n{progress}")
    return {"seconds": seconds, "GB": peak / 1e9, "progress": progress}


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
