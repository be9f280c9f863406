"""Cities and levers that have gone, whose old tests stay in their tables."""

from collections.abc import Iterable

import numpy as np

from leverwise.arrays import Bools
from leverwise.errors import counted, listing
from leverwise.tables import columns, spellings
from leverwise.tables.panel import Panel
from leverwise.tables.table import Table

GONE = " If it is no longer planned, list it in `markets.exclude`."


def without_the_gone(table: Table, panel: Panel | None, separators: str = "") -> Table:
    """Less the rows that name a city or a lever which the `panel` once had, with a warning.

    Any other unknown name is left for the caller to refuse, since it may be a slip.

    Args:
        table: With any of the columns `city` and `lever`.
        panel: The present history.
        separators: The signs that part several names in one cell.
    """
    if panel is None:
        return table
    keep = np.ones(len(table), dtype=bool)
    for column, present in (("city", panel.cities), ("lever", panel.schema.levers)):
        keep &= ~_naming_the_gone(table, column, present, separators)
    return table.where(keep)


def _naming_the_gone(table: Table, column: str, present: Iterable[str], separators: str) -> Bools:
    findings = table.findings
    known = set(map(spellings.fold, present))
    former = set(map(spellings.fold, [*findings.excluded, *findings.former[column]])) - known
    codes, texts = columns.distinct(table, column)

    def gone_in(text: str) -> list[str]:
        parts = text.translate(dict.fromkeys(map(ord, separators), "\n")).split("\n")
        names = [text] if spellings.fold(text) in known | former else parts
        return [name.strip() for name in names if spellings.fold(name) in former]

    gone = [gone_in(text) for text in texts]
    rows = np.array(list(map(bool, gone)), dtype=bool)[codes]
    if rows.any():
        found = set[str]().union(*gone)
        findings.left_out.update(map(spellings.fold, found))
        names = listing(map(repr, sorted(found)))
        findings.warnings.append(
            f"{table.name}: the {column} {names} is no longer planned, so "
            f"{counted(int(rows.sum()), 'row is', 'rows are')} left out."
        )
    return rows
