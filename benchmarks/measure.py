"""Timing, memory and tables, shared by the benchmarks."""

import multiprocessing
import subprocess
import sys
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


def command(*arguments):
    """The seconds that `leverwise` takes, and the peak gigabytes of all its processes together."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([LEVERWISE, *map(str, arguments)], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.1)
    if process.returncode:
        raise SystemExit(f"leverwise {arguments[0]} failed")
    return {"seconds": time.perf_counter() - start, "GB": peak / 1e9}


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
