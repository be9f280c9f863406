"""Tables of evidence: experiments' unit rows, and finished readouts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from leverwise.config.tables import Source
from leverwise.errors import InputError
from leverwise.tables import columns
from leverwise.tables.markets import Panel, check_weekday
from leverwise.tables.table import Findings, Table, read_table

KEYS = ["week", "city", "lever"]


def read_units(
    source: Source,
    covariates: Sequence[str],
    findings: Findings,
    panel: Panel | None = None,
    frame: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Unit rows: the keys, `treated, cost, outcome`, perhaps `activity`, and `covariate_0`...

    With a `panel` the keys are required and must agree with it; without, each is optional.
    """
    measures = ["treated", "cost", "outcome"]
    measures += ["activity"] if panel and any(panel.schema.sides) else []
    if reserved := set(covariates) & {*measures, *KEYS}:
        raise InputError(f"{min(reserved)!r} cannot be a covariate: use what was known beforehand.")
    required = [*(KEYS if panel else []), *measures, *covariates]
    table = read_table(source, required, findings, optional=KEYS, frame=frame)
    values = columns.numbers(table, [*measures, *covariates])
    odd = ~np.isin(values["treated"], (0, 1)) & ~np.isnan(values["treated"])
    table.complain(odd, "treated", "is not a flag. Write 1 or 0, or yes or no.")
    rows = _keys(table, panel) | {name: values[name] for name in measures}
    rows |= {f"covariate_{i}": values[name] for i, name in enumerate(covariates)}
    return pd.DataFrame(rows)


def read_readouts(
    source: Source, findings: Findings, panel: Panel | None, frame: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Market-level results: the keys, `iob` and `std_error`."""
    table = read_table(source, [*KEYS, "iob", "std_error"], findings, frame=frame)
    values = columns.numbers(table, ["iob", "std_error"])
    table.complain(values["std_error"] <= 0, "std_error", "is not above zero. Correct it.")
    readouts = pd.DataFrame(_keys(table, panel) | values)
    table.refuse_repeats(readouts, "Counted twice, it would weigh double. Delete one.")
    return readouts.astype({"city": object, "lever": object})


def _keys(table: Table, panel: Panel | None) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    if "week" in table.columns:
        weekday = panel.week.weekday() if panel else None
        keys["week"] = columns.dates(table, "week", weekday)
        if weekday is not None:
            check_weekday(table, "week", pd.Series(keys["week"]), weekday, "the markets' weeks")
    if "city" in table.columns:
        keys["city"] = columns.names(table, "city", panel.cities if panel else None)
    if "lever" in table.columns:
        keys["lever"] = columns.names(table, "lever", panel.schema.levers if panel else None)
    return keys
