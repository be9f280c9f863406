"""Tables with a row for each city and lever: limits, allocations and response curves."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.config.tables import Source
from leverwise.errors import InputError, listing
from leverwise.tables import columns
from leverwise.tables.table import Findings, Table, read_table

CELL = ["city", "lever"]
ONE_ROW = "Keep one row for each city and lever."


def read_limits(
    source: Source,
    findings: Findings,
    cities: Sequence[str] | None,
    levers: Sequence[str],
    frame: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """`city, lever, floor, ceiling`, with NaN for a blank, and the `place` of each row."""
    table = read_table(source, CELL, findings, optional=["floor", "ceiling"], frame=frame)
    given = [name for name in ("floor", "ceiling") if name in table.columns]
    if not given:
        raise InputError(f"{table.name} has no column 'floor' or 'ceiling'. Add one or both.")
    limits = _cells(table, cities, levers).assign(floor=np.nan, ceiling=np.nan)
    limits = limits.assign(**columns.numbers(table, given, needed=False))
    crossed = (limits["floor"] > limits["ceiling"]).to_numpy()
    table.complain(crossed, "floor", "is above the row's ceiling. Lower it, or swap the two.")
    table.refuse_repeats(limits[CELL], ONE_ROW)
    return limits.assign(place=[table.place(i) for i in range(len(table))])


def read_allocation(
    source: Source,
    index: pd.DataFrame,
    levers: Sequence[str],
    amounts: Sequence[str],
    findings: Findings,
    frame: pd.DataFrame | None = None,
) -> Floats:
    """The first of the `amounts` columns that the table has, as (rows of `index`, levers).

    Cells that it leaves out are NaN.
    """
    table = read_table(source, CELL, findings, optional=["week", *amounts], frame=frame)
    amount = next((name for name in amounts if name in table.columns), None)
    if amount is None:
        raise InputError(f"{table.name} has no column of amounts. Add one of {listing(amounts)}.")
    rows = _cells(table, list(index["city"].unique()), levers)
    keys = ["city"]
    if index["city"].duplicated().any():
        if "week" not in table.columns:
            raise InputError(f"{table.name} has no column 'week', and the plan spans several.")
        keys, rows["week"] = ["city", "week"], columns.dates(table, "week")
    values = columns.numbers(table, [amount])[amount]
    table.refuse_repeats(rows, ONE_ROW)
    findings.raise_problems()
    row = pd.MultiIndex.from_frame(index[keys]).get_indexer(pd.MultiIndex.from_frame(rows[keys]))
    table.complain(row < 0, keys[-1], "is not being planned. Correct it, or delete the row.")
    findings.raise_problems()
    allocation = np.full((len(index), len(levers)), np.nan)
    allocation[row, pd.Index(levers).get_indexer(rows["lever"])] = values
    return allocation


def read_curves(
    source: Source, findings: Findings, frame: pd.DataFrame | None = None
) -> pd.DataFrame:
    """`city, lever, spend, outcome`, sorted, with the two names as categoricals."""
    table = read_table(source, [*CELL, "spend", "outcome"], findings, frame=frame)
    if not len(table):
        raise InputError(f"{table.name} has a header and no rows. Add the curves' points.")
    names = {name: columns.names(table, name) for name in CELL}
    curves = pd.DataFrame(names | columns.numbers(table, ["spend", "outcome"]))
    table.refuse_repeats(curves[[*CELL, "spend"]], "Give each curve one outcome for each spend.")
    findings.raise_problems()
    return curves.sort_values([*CELL, "spend"], ignore_index=True)


def _cells(table: Table, cities: Sequence[str] | None, levers: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "city": columns.names(table, "city", cities).astype(object),
            "lever": columns.names(table, "lever", levers).astype(object),
        }
    )
