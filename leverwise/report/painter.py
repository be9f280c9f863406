"""Vega-Lite to SVG, by vl-convert in a process of its own, for which this file is the script.

vl-convert takes half a second to start, holds the interpreter's lock while it draws, and ends its
process on some input. Apart, it starts while a plan is made, stalls no page, and costs no run.
"""

import json
import os
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, lru_cache

REMEMBERED = 32  # charts: a plan that waits has two reports, and pages are seen again
FIRST = {"data": {"values": [{"x": 1}]}, "mark": "point", "encoding": {"x": {"field": "x"}}}


class Painter:
    """It draws one chart at a time. Its process ends when this one closes their pipe."""

    def __init__(self) -> None:
        self.queue = ThreadPoolExecutor(1)
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> "subprocess.Popen[bytes]":
        """Its process, which is started again if it has ended."""
        if self._process is None or self._process.poll() is not None:
            self._process = subprocess.Popen(
                [sys.executable, "-P", __file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
        return self._process

    def paint(self, spec: str) -> str | None:
        """None if vl-convert failed."""
        process = self.start()
        assert process.stdin and process.stdout
        with suppress(OSError, ValueError):
            process.stdin.write(spec.encode() + b"\n")
            process.stdin.flush()
            return str(json.loads(process.stdout.readline()))
        process.kill()
        process.wait()
        painted.cache_clear()
        return None


@cache
def _painter() -> Painter:
    return Painter()


def prepare() -> None:
    """Start it now, for a chart that is soon to come."""
    _painter().queue.submit(_painter().start)


@lru_cache(REMEMBERED)
def painted(spec: str) -> Future[str | None]:
    """The SVG of a Vega-Lite `spec`, which is one line of JSON."""
    return _painter().queue.submit(_painter().paint, spec)


def _serve() -> None:
    import vl_convert

    vl_convert.vegalite_to_svg(FIRST, allowed_base_urls=[])  # which loads Vega
    for spec in sys.stdin:
        print(json.dumps(vl_convert.vegalite_to_svg(spec, allowed_base_urls=[])), flush=True)


if __name__ == "__main__":
    _serve()
elif hasattr(os, "register_at_fork"):  # a fork has none of its parent's threads
    os.register_at_fork(after_in_child=_painter.cache_clear)
    os.register_at_fork(after_in_child=painted.cache_clear)
