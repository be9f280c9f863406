"""Typed columns from a `Table`. A cell that will not parse becomes a problem, never a guess."""

from collections.abc import Callable, Iterable, Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from leverwise.arrays import Bools, Floats, Ints
from leverwise.errors import suggest
from leverwise.tables import spellings
from leverwise.tables.table import Part, Table, text_of

MAX_NUMBER = 1e30
FILL = "Fill it in (with 0 if it was none), or delete the row."


def names(table: Table, column: str, known: Iterable[str] | None = None) -> pd.Categorical:
    """Text, with spellings that differ only in case or spaces joined under the commonest.

    With `known`, each name must be one of those, and takes its spelling from there.
    """
    codes, values = _distinct(table, column)
    folded = [spellings.fold(value) for value in values]
    counts = np.bincount(codes, minlength=len(values))
    order = sorted(range(len(values)), key=lambda i: (counts[i], values[i].istitle(), values[i]))
    spelling = {folded[i]: spellings.tidy(values[i]) for i in order if folded[i]}
    if known is not None:
        spelling = {spellings.fold(name): name for name in known}
    categories = sorted(spelling.values())
    index = {name: i for i, name in enumerate(categories)}
    found = np.array([index.get(spelling.get(f, ""), -1) for f in folded], dtype=int)[codes]
    blank = np.array([not f for f in folded], dtype=bool)[codes]
    table.complain(blank, column, "needs a name. Fill it in, or delete the row.")
    table.complain(
        (found < 0) & ~blank, column, lambda text: f"is unknown. {suggest(text, categories)}"
    )
    return pd.Categorical.from_codes(found, categories)


def numbers(table: Table, wanted: Sequence[str], needed: Bools | bool = True) -> dict[str, Floats]:
    """Numeric columns, with NaN for blanks. A blank in a `needed` row is a problem.

    Ask for all of a table's numbers at once: together they settle its decimal mark.
    """
    read = [_part_numbers(table, part, wanted) for part in table.parts]
    columns: dict[str, Floats] = {}
    for column in wanted:
        values = np.concatenate([part[column][0] for part in read])
        wrong = np.concatenate([part[column][1] for part in read])
        wrong |= np.abs(values) > MAX_NUMBER
        table.complain(wrong, column, "is not a number. Correct it.")
        columns[column] = np.where(wrong, 0.0, values) + 0.0
        require(table, column, np.isnan(columns[column]) & needed)
    return columns


def require(table: Table, column: str, missing: Bools) -> None:
    table.complain(missing, column, f"has no value. {FILL}")


def is_numeric(table: Table, column: str) -> bool:
    """Whether most of a column's filled cells are numbers or flags."""
    codes, values = _distinct(table, column)
    sample = np.unique(codes[:: max(1, len(codes) // 500)], return_counts=True)
    votes = [
        count if any(spellings.number(values[code], m) is not None for m in ".,") else -count
        for code, count in zip(*sample)
        if values[code].casefold() not in spellings.BLANKS
    ]
    return bool(sum(votes) > 0)


def is_dated(table: Table, column: str) -> bool:
    sample = [value for value in _distinct(table, column)[1][:50] if value]
    dated = [any(spellings.day(v, order) for order in spellings.DATE_ORDERS) for v in sample]
    return sum(dated) > 0.9 * len(dated)


def dates(table: Table, column: str, weekday: int | None = None) -> NDArray[np.datetime64]:
    """Dates. Where day and month could swap, weekly spacing (on `weekday`) decides or refuses."""
    codes, values = _distinct(table, column)
    orders: list[str] = list(spellings.DATE_ORDERS)
    readings = {order: [spellings.day(value, order) for value in values] for order in orders}
    if form := table.source.date_format:
        alike = readings.get(form, [None] * len(values))
        readings = {form: [spellings.formatted_day(v, form) or d for v, d in zip(values, alike)]}

    def merit(order: str) -> tuple[int, int]:
        days = [found.weekday() for found in readings[order] if found]
        return len(days), max(map(days.count, range(7) if weekday is None else [weekday]))

    best = max(readings, key=merit)
    for other, reading in readings.items():
        if merit(other) == merit(best) and reading != readings[best]:
            at = next(i for i, found in enumerate(reading) if found != readings[best][i])
            table.complain(
                np.arange(len(codes)) == np.argmax(codes == at),
                column,
                f"could be {readings[best][at]} or {reading[at]}, and the spacing of the weeks "
                f"does not settle it. Set `date_format` to '{best}' or '{other}'.",
            )
            break
    days: list[date | None] = readings[best]
    parsed = np.array(days, dtype="datetime64[D]")[codes].astype("datetime64[ns]")
    table.complain(
        np.isnat(parsed), column, "is not a date. Write it as 2025-03-31, or set `date_format`."
    )
    return parsed


def _distinct(table: Table, column: str) -> tuple[Ints, list[str]]:
    return _coded(pa.concat_arrays([text_of(part.cells(column)) for part in table.parts]))


def _coded(text: pa.Array) -> tuple[Ints, list[str]]:
    coded = text.dictionary_encode()
    return coded.indices.to_numpy(), coded.dictionary.to_pylist()


def _part_numbers(table: Table, part: Part, wanted: Sequence[str]) -> dict[str, tuple[Any, Any]]:
    """Each column's values, and the cells that are neither numbers nor blank."""
    spelled = {column: _Spelled(part, column) for column in wanted}
    mark = table.source.decimal or _decimal_mark(table, part, spelled)
    return {column: cells.read(mark) for column, cells in spelled.items()}


def _decimal_mark(table: Table, part: Part, spelled: dict[str, "_Spelled"]) -> str:
    """The mark that reads the most cells. A tie that changes a value is refused."""
    failures = {".": sum(cells.read(".")[1].sum() for cells in spelled.values())}
    if not failures["."] and part.grid.separator != ";" and all(c.plain for c in spelled.values()):
        return "."
    failures[","] = sum(cells.read(",")[1].sum() for cells in spelled.values())
    if failures["."] != failures[","]:
        return min(failures, key=failures.__getitem__)
    for column, cells in spelled.items():
        point, comma = cells.read(".")[0], cells.read(",")[0]
        if (differs := np.abs(point - comma) > 0).any():
            at = int(np.argmax(differs))
            table.findings.problems.append(
                f"{part.grid.name}, row {part.grid.rows[part.kept[at]]}, column {column!r}: "
                f"{part.cells(column)[at].as_py()!r} could be {point[at]:g} or {comma[at]:g}. "
                "Set `decimal` to '.' or ',' to say which is the decimal mark."
            )
            break
    return "."


class _Spelled:
    """One file's column of numbers, readable under either decimal mark."""

    def __init__(self, part: Part, column: str) -> None:
        cells = part.cells(column)
        kinds: list[Callable[[Any], bool]] = [pa.types.is_integer, pa.types.is_floating]
        stored = any(is_kind(cells.type) for is_kind in kinds)
        self._text = cells if stored else text_of(cells)
        # Cells that the file itself types as numbers do not depend on the mark.
        typed = part.grid.typed.get(part.positions[column])
        self._typed = np.full(len(cells), stored) if typed is None else typed[part.kept]
        self._readings: dict[str, tuple[Floats, Bools]] = {}
        try:
            values = self._text.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            self.plain = not any("," in value for value in _coded(self._text)[1])
        else:
            self.plain = True
            self._readings["."] = values, np.zeros(len(values), dtype=bool)

    def read(self, mark: str) -> tuple[Floats, Bools]:
        if mark == "," and self._typed.all():
            return self.read(".")
        if mark not in self._readings:
            codes, values = _coded(self._text)
            parsed = np.array([spellings.number(v, mark) for v in values], dtype=float)[codes]
            if mark == "," and self._typed.any():
                parsed = np.where(self._typed, self.read(".")[0], parsed)
            blank = np.array([v.casefold() in spellings.BLANKS for v in values], dtype=bool)[codes]
            self._readings[mark] = parsed, np.isnan(parsed) & ~blank
        return self._readings[mark]
