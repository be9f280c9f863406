"""A plan's cells, curves and history for the page's script, in as few bytes as will show them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import ratio
from leverwise.experiments.evidence import CITIES
from leverwise.planning.result import Plan
from leverwise.tables.panel import EVERYWHERE

MOST_CURVES = 4000  # cells, of the cities with the largest budgets
TESTS_ON_A_CURVE, MOST_TESTS = 8, 6000  # the latest
STEPS = 1000  # in which a curve's steepest rise is drawn
CELL = ["city", "lever"]
FLAGS = {"zero_reference": "no usual spend", "outside_history": "outside the spend seen"}


def cells(
    plan: Plan, holds: pd.Series, readouts: pd.DataFrame, candidate: Plan | None
) -> dict[str, Any]:
    """`cells` by column, with texts as places in `names`; `curves` and `tests` by cell's number."""
    assert plan.detail is not None
    change = plan.cells["budget"] - plan.cells["reference"]
    table = plan.cells.assign(change=change, iob_before=plan.detail.bounds["iob_before"])
    if candidate:
        table["candidate"] = candidate.cells["budget"]
    strayed = [cell | {"flag": "last_plan_not_followed"} for cell in plan.summary["not_followed"]]
    flags = pd.DataFrame(plan.summary["flags"] + strayed, columns=[*CELL, "flag"])
    noted = (
        (flags["flag"].replace(FLAGS).str.replace("_", " ") + ", ")
        .groupby([flags[key] for key in CELL])
        .sum()
    )
    texts = {
        "city": table["city"],
        "week": table["week"].astype(str),
        "lever": table["lever"],
        "hold": holds,
        "constraint": plan.detail.bounds["constraint"],
        "flags": noted.str[:-2].reindex(pd.MultiIndex.from_frame(table[CELL]), fill_value=""),
    }
    coded = {name: pd.factorize(values) for name, values in texts.items()}
    numbers = ["reference", "budget", "change", "candidate", "nudge", *table.filter(like="iob")]
    numbers.remove("iob_now")
    sizes = table["budget"].abs().groupby(table["city"]).agg(["sum", "size"])
    counts = sizes.sort_values("sum", ascending=False, kind="stable")["size"].cumsum()
    drawn = np.flatnonzero(table["city"].map(counts) <= max(MOST_CURVES, counts.iloc[0]))
    return {
        "names": {name: names.tolist() for name, (_, names) in coded.items()},
        "cells": {name: codes.tolist() for name, (codes, _) in coded.items()}
        | {name: shortened(table[name]) for name in numbers if name in table},
        # Rounded figures would not add up to these.
        "totals": table.groupby("city")[["reference", "budget"]].sum().T.to_dict("list"),
        "curves": dict(zip(map(str, drawn), _curves(plan, drawn))),
        "tests": _tests(table.iloc[drawn], readouts, plan.summary["cities"]),
    }


def history(weekly: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """The weekly outcome and each lever's contribution, for the chart of the past."""
    if weekly is None:
        return None
    parts = [[lever, shortened(values)] for lever, values in weekly["contributions"].items()]
    return {"weeks": weekly["weeks"], "outcome": shortened(weekly["outcome"]), "parts": parts}


def shortened(values: Iterable[float], figures: int = 3) -> list[float]:
    """Whole numbers where they have that many figures, as `words.amount` shows them."""
    large = 10 ** (figures - 1)
    return [round(v) if abs(v) >= large or v == 0 else float(f"{v:.{figures}g}") for v in values]


def _curves(plan: Plan, drawn: Any) -> list[list[Any]]:
    """For each cell: its figures, then its curve's rises and its spreads in whole `unit`s."""
    assert plan.detail is not None
    table, seen = plan.cells.iloc[drawn], plan.detail.bounds.iloc[drawn]
    spend, rises = plan.detail.curves[drawn, 0], np.diff(plan.detail.curves[drawn, 1])
    spreads = plan.detail.spreads[drawn]
    unit = np.maximum(np.abs(rises).max(axis=1), spreads.max(axis=1) / 10) / STEPS
    now = ratio(table["iob_now"].to_numpy(), table["iob"].to_numpy(), 1.0)
    ends = [spend[:, 0], spend[:, -1], table["floor"], table["ceiling"]]
    figures = np.column_stack([*ends, seen["least"], seen["most"], now, unit]).tolist()
    whole = (np.rint(ratio(part, unit[:, None])).astype(int).tolist() for part in (rises, spreads))
    return [[shortened(own, 4), *steps] for own, *steps in zip(figures, *whole)]


def _tests(table: pd.DataFrame, readouts: pd.DataFrame, cities: int) -> dict[str, list[Any]]:
    """Each cell's tests of its lever alone: `[spend, return, error, raw return, label]`.

    A test of several cities is listed for each of them, with no spend.
    """
    known, national = set(table["city"]), table.loc[table["city"] == EVERYWHERE, "lever"]
    tests = readouts.assign(
        city=[[name] if name in known else name.split(CITIES) for name in readouts["city"]]
    )
    count, bought = tests["city"].map(len).astype(int), tests["lever"].isin(national) & (cities > 1)
    tests["spend"] = (tests["spend"] * count).where(
        (count == 1) & ~bought | bought & (count >= cities)
    )
    tests["label"] = [
        ("Undated" if pd.isna(first) else f"{first!s:.10}") + f", in {n:,} cities" * (n > 1)
        for first, n in zip(tests["week"], count)
    ]
    tests["city"] = [[EVERYWHERE] if all_ else own for own, all_ in zip(tests["city"], bought)]
    tests = tests.explode("city").astype(dict.fromkeys(CELL, object))
    tests = tests.merge(table[CELL].reset_index(names="cell"))
    each = np.clip(MOST_TESTS // max(tests["cell"].nunique(), 1), 1, TESTS_ON_A_CURVE)
    tests = tests.groupby("cell").tail(each)
    columns = [shortened(tests[name]) for name in ("spend", "iob", "std_error", "raw_iob")]
    found: dict[str, list[Any]] = {}
    for cell, *test in zip(tests["cell"], *columns, tests["label"]):
        found.setdefault(str(cell), []).append(test)
    return found
