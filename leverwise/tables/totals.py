"""Rows that hold the sum of other rows. They are known by their figures, labelled or not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Floats, Ints
from leverwise.tables import columns
from leverwise.tables.table import Findings, Table
from leverwise.tables.vocabulary import means_everything

ROUNDING = 1e-3  # how far a total may be from its rows, relative to its size
BY_DATE = 0.01  # the same for subtotals, each of which has its own rounding
MANY = 10  # figures: among fewer, one may be the sum of the others by chance
LEVELS = 3  # of subtotals in one report, as of its account, its campaigns and their ad sets


def without_totals(table: Table, amounts: Sequence[str]) -> Table:
    """Less any row that holds its file's total of one of the `amounts`, wherever it stands."""
    marked = np.zeros(len(table), dtype=bool)
    files = np.flatnonzero(np.diff(table.files)) + 1
    for values in _figures(table, amounts):
        marked |= np.concatenate([_is_total(own) for own in np.split(values, files)])
    return _without(table, marked, "the sum of the other rows")


def without_subtotals(
    table: Table, amounts: Sequence[str], week: str, keys: Sequence[str], details: Sequence[str]
) -> Table:
    """Less the rows, such as those of "All devices", that hold the sums of the rows beside them.

    Args:
        table: A history.
        amounts: Its columns that would count twice.
        week: Its column of dates.
        keys: Its cities and channels. Only a blank marks a subtotal there, since a name is the
            configuration's to exclude.
        details: The columns that it is summed over.
    """
    with_blanks = [key for key in (*keys, week) if not columns.filled(table, key).all()]
    if not details and not with_blanks:
        return table
    sizes = np.abs(_figures(table, amounts)).sum(axis=0)
    for column in (*reversed(details), *with_blanks):
        codes, texts = columns.distinct(table, column)
        largest = int(np.argmax(np.bincount(codes, sizes)))
        name = texts[largest]
        if name and column not in details:
            continue
        own = codes == largest
        dates = columns.distinct(table, week)[0]
        if not name or means_everything(name):
            is_sum = any(
                _add_up(sizes, own, dates, levels, BY_DATE)
                or _add_up(sizes, own, np.zeros_like(dates), levels, ROUNDING / 10)
                for levels in range(1, LEVELS + 1)
            )
        else:
            is_sum = len(texts) > 2 and _add_up(sizes, own, dates, 1, ROUNDING)
        if is_sum:
            table = _without(table, own, f"subtotals, whose {column!r} is {name or 'blank'}")
            sizes = sizes[~own]
        elif not name and own.mean() < 0.05 and sizes[own].sum() > sizes.sum() / 3:
            remedy = "is on a row that looks like a total, but is not the others' sum. Delete it."
            table.complain(own, column, remedy)
    return table


def _without(table: Table, skipped: Bools, why: str) -> Table:
    rows = np.flatnonzero(skipped)
    if len(rows):
        more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        table.findings.notes.append(f"{table.place(rows[0])}{more}: skipped as {why}.")
    return table.where(~skipped)


def _figures(table: Table, amounts: Sequence[str]) -> list[Floats]:
    """With 0 for what cannot be read, which is reported once the totals are gone."""
    read = columns.numbers(replace(table, findings=Findings()), amounts, False, lenient=True)
    return [np.nan_to_num(values) for values in read.values()]


def _is_total(values: Floats) -> Bools:
    """A report may give its total twice, above its rows and below them."""
    sizes = np.abs(values)
    is_largest = sizes == sizes.max(initial=0)
    rest = values[~is_largest]
    is_sum = is_largest & np.isclose(values, rest.sum(), rtol=ROUNDING, atol=0)
    return is_sum & (is_sum.any() and len(pd.unique(rest)) > MANY)


def _add_up(sizes: Floats, own: Bools, groups: Ints, levels: int, tolerance: float) -> bool:
    """Whether in each group the `own` rows hold the sum of the others, `levels` times over."""
    misses = np.bincount(groups, np.where(own, sizes, -levels * sizes))
    return bool(np.abs(misses).sum() < tolerance * sizes[own].sum())
