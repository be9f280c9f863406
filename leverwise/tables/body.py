"""Where the table lies in a file's grid: its header, and the rows under it that are data."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from leverwise.arrays import Bools, Ints
from leverwise.config.tables import Source
from leverwise.errors import InputError, listing
from leverwise.tables import files, spellings
from leverwise.tables.files import Grid, text_of

HEAD_ROWS = 50  # the header is looked for this far down
_TOTALS = (
    r"^(grand |sub ?)?(totals?|totale|totaal|sum|summe|gesamt(ergebnis|summe)?|合計|合计|итого)"
    r"( ?[:(].*| - .*| of \d+ .*| g.n.ral)?$"
)
_DASHES = pa.array(["-", "--", "---"])
_DATED = r"^\d{1,4}(-\w{1,3}-|/\w{1,3}/|\.(\d\d?|[A-Za-z]{3})\.)\d"  # but not 1.481.204


class Body(NamedTuple):
    """A grid's header, and where the rows under it start."""

    grid: Grid
    header: list[str]
    start: int


def find_body(sheets: list[Grid], names: Sequence[str], source: Source) -> Body:
    """The table in the sheet that has most of the `names`; failing that, in the longest."""
    wanted = set(map(spellings.fold_header, names))
    bodies = [_headed(grid, wanted) for grid in sheets]
    whole = [body.grid.name for body in bodies if _count(wanted, body.header) == len(wanted) > 0]
    if len(whole) > 1:
        remedy = source.advice("sheet", "to one of them", "Keep one.")
        raise InputError(f"{listing(whole)} all have the columns. {remedy}")
    best = max(bodies, key=lambda body: (_count(wanted, body.header), len(body.grid.rows)))
    if len(best.grid.columns) > files.MAX_COLUMNS:
        limit = f"{files.MAX_COLUMNS:,} columns"
        raise InputError(f"{best.grid.name} is over the limit of {limit}. Drop unused ones.")
    if not any(best.header):
        raise InputError(f"{best.grid.name} is empty. Give it a header and rows.")
    return best


def data_rows(body: Body, notes: list[str], problems: list[str]) -> Ints:
    """The rows that are not empty, the header again, its units, a labelled total or a remark.

    Args:
        body: The table.
        notes: Gains a word on each kind of row that is skipped.
        problems: Gains the rows that are wider than the header.
    """
    grid, header, start = body
    rows = np.arange(start, len(grid.rows))
    if grid.header is not None:
        return rows[np.any([np.asarray(column.is_valid()) for column in grid.columns], axis=0)]
    texts = [text_of(column[start:]) for column in grid.columns]
    present = np.array([np.asarray(pc.not_equal(text, "")) for text in texts])
    filled = present.sum(axis=0)
    echoes = sum(np.asarray(pc.equal(text, name)) for text, name in zip(texts, header) if name)
    labels = [text.dictionary_encode() for text in texts[:3]]
    is_labelled = _matches(labels, _TOTALS)
    is_dated = _matches(labels, _DATED)
    dashes = sum(np.asarray(pc.is_in(text, _DASHES)) for text in texts if is_labelled.any())
    is_last = np.cumsum((filled > 1)[::-1])[::-1] <= (filled > 1)
    is_apart = np.cumsum(is_last & (filled == 0)) > 0
    usual = np.median(filled) if len(rows) else 0
    skipped = {
        "a totals row": is_labelled & ~is_dated & (filled - dashes < usual + is_last),
        "a row of units": (rows == start) & _starts_with_units(texts),
        "the header again": (echoes > 1) & (echoes == filled),
        "a remark under the table": (filled == 1) & is_apart & ~is_dated & ~is_labelled,
    }
    for what, marked in skipped.items():
        if marked.any():
            places = listing(map(str, grid.rows[rows[marked]]))
            notes.append(f"{grid.name}, row {places}: skipped as {what}.")
    is_data = (filled > 0) & ~np.any(list(skipped.values()), axis=0)
    width = 1 + max(i for i, name in enumerate(header) if name)
    wide = grid.rows[rows[is_data & present[width:].any(axis=0) & grid.is_ragged]]
    if len(wide):
        more = f" {len(wide):,} rows have this problem, down to row {wide[-1]}."
        problems.append(
            f"{grid.name}, row {wide[0]} has more fields than the header. Put quotes around any "
            f"value that holds a {grid.separator!r}.{more if len(wide) > 1 else ''}"
        )
    return rows[is_data]


def _count(wanted: set[str], row: list[str]) -> int:
    return len(wanted & set(map(spellings.fold_header, row)))


def _headed(grid: Grid, wanted: set[str]) -> Body:
    """The header is the row with most of the `wanted` names, or else the first that is full."""
    if grid.header is not None:
        return Body(grid, [spellings.tidy(name) for name in grid.header], 0)
    top = zip(*(column[:HEAD_ROWS].to_pylist() for column in grid.columns))
    rows = [[spellings.tidy(cell or "") for cell in row] for row in top] or [[]]
    filled = np.array([sum(map(bool, row)) for row in rows])
    matches = np.array([_count(wanted, row) for row in rows])
    at = int(np.argmax(matches if matches.any() else filled > 0.7 * filled.max()))
    return Body(grid, rows[at], at + 1)


def _starts_with_units(texts: list[pa.Array]) -> bool:
    """A second line of header, such as `,,$,orders`, has no name and no figure."""
    if len(texts[0]) <= 10:
        return False
    first, *cells = (text[0].as_py() for text in texts)
    return not first and any(cells) and not re.search(r"\d", "".join(cells))


def _matches(columns: list[pa.DictionaryArray], pattern: str) -> Bools:
    """Mark the rows in which any of the columns matches."""
    found = (pc.match_substring_regex(c.dictionary, pattern, ignore_case=True) for c in columns)
    return np.any([np.asarray(own.take(c.indices)) for own, c in zip(found, columns)], axis=0)
