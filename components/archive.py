"""Every published plan, kept as `plans/<run>/` in the state folder. Runs sort by time."""

import io
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from leverwise import records
from leverwise.runtime import storage
from leverwise.tables.trials import KEYS

KEPT = ("forecast.csv", "plan.csv", "summary.json")  # the summary, written last, marks it whole
RECALLED_WEEKS = 104
CELLS = {"week": "datetime64[ns]", "city": object, "lever": object, "budget": float, "iob": float}


def files_to_keep(home: str, run: str, files: Mapping[str, bytes]) -> dict[str, bytes]:
    return storage.under(f"{home}/plans/{run}", {name: files[name] for name in KEPT})


def latest_summary(home: str) -> dict[str, Any] | None:
    return next((summary for _, summary in _newest_first(home)), None)


def published_cells(home: str) -> pd.DataFrame:
    """Each recent week's last published plan."""
    tables = {}
    for folder, summary in _newest_first(home):
        if summary["week"] not in tables:
            text = io.BytesIO(storage.read(f"{folder}/plan.csv"))
            tables[summary["week"]] = pd.read_csv(text, dtype=str, keep_default_na=False)
        if len(tables) == RECALLED_WEEKS:
            break
    cells = pd.concat([pd.DataFrame(columns=list(CELLS)), *tables.values()])
    return cells[list(CELLS)].astype(CELLS).drop_duplicates(KEYS)


def _newest_first(home: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for run in reversed(storage.children(f"{home}/plans")):
        folder = f"{home}/plans/{run}"
        if storage.exists(f"{folder}/summary.json"):
            summary = storage.read_json(f"{folder}/summary.json")
            records.require_format(summary["format"], f"The published plan {run}")
            yield folder, summary
