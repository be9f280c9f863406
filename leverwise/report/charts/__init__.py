"""Every chart, once: pure functions from data frames to Altair.

Altair is slow to import, so this package is imported only where a chart is asked for.
"""

from leverwise.report.charts.levers import curves, price, returns
from leverwise.report.charts.money import frontier, moves, waterfall
from leverwise.report.charts.style import Chart, Heading
from leverwise.report.charts.time import layers, over_time

__all__ = [
    "Chart",
    "Heading",
    "curves",
    "frontier",
    "layers",
    "moves",
    "over_time",
    "price",
    "returns",
    "waterfall",
]
