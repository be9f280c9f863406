"""The one reader: finds the header, drops what is not data, and types columns on request."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from leverwise.arrays import Bools, Ints
from leverwise.config.tables import Source
from leverwise.errors import InputError, listing, suggest
from leverwise.tables import files, spellings
from leverwise.tables.files import Grid

MAX_EXAMPLES = 10  # of one kind of problem
_TOTALS = re.compile(r"(grand |sub ?)?(totals?|sum|summe|gesamt):?", re.IGNORECASE)


@dataclass
class Findings:
    """All that reading turns up, gathered so that the user hears of everything at once."""

    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # about the data, whatever its form
    notes: list[str] = field(default_factory=list)  # about the form of a file

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))


@dataclass(frozen=True)
class Part:
    """The data rows of one file."""

    grid: Grid
    positions: dict[str, int]  # of the columns, by the name that the caller asked for
    kept: Ints

    def cells(self, column: str) -> pa.Array:
        return self.grid.columns[self.positions[column]].take(self.kept)


@dataclass(frozen=True)
class Table:
    """Rows from one or more files, with the place that each came from."""

    name: str
    parts: list[Part]
    source: Source
    findings: Findings

    def __len__(self) -> int:
        return sum(len(part.kept) for part in self.parts)

    @property
    def columns(self) -> list[str]:
        first, *others = self.parts
        return [name for name in first.positions if all(name in p.positions for p in others)]

    def place(self, index: int) -> str:
        part, at = self._locate(index)
        return f"{part.grid.name}, row {part.grid.rows[at]}"

    def complain(self, where: Bools, column: str, remedy: str | Callable[[str], str]) -> None:
        """Record a problem for each marked row, with the cell's place and text."""
        marked = np.flatnonzero(where)
        for index in marked[:MAX_EXAMPLES]:
            part, at = self._locate(index)
            cell = part.grid.columns[part.positions[column]][at].as_py()
            text = "" if cell is None else str(cell).strip()
            shown = f"{text!r:.60}" if text else "the blank cell"
            advice = remedy if isinstance(remedy, str) else remedy(text)
            self.findings.problems.append(
                f"{self.place(index)}, column {column!r}: {shown} {advice}"
            )
        if len(marked) > MAX_EXAMPLES:
            more = len(marked) - MAX_EXAMPLES
            self.findings.problems.append(
                f"{self.name}, column {column!r}: {more:,} more rows have the same problem."
            )

    def refuse_repeats(self, keys: pd.DataFrame, remedy: str) -> None:
        """Record a problem for each row whose keys an earlier row already has."""
        repeats = np.flatnonzero(keys.duplicated() & keys.notna().all(axis=1))
        for index in repeats[:MAX_EXAMPLES]:
            first = int(np.argmax((keys == keys.iloc[index]).all(axis=1)))
            values = (str(key).removesuffix(" 00:00:00") for key in keys.iloc[index])
            self.findings.problems.append(
                f"{self.place(index)} is a duplicate of {self.place(first)} "
                f"({', '.join(values)}). {remedy}"
            )

    def _locate(self, index: int) -> tuple[Part, int]:
        for part in self.parts:
            if index < len(part.kept):
                break
            index -= len(part.kept)
        return part, int(part.kept[index])


def read_table(
    source: Source,
    required: Sequence[str],
    findings: Findings,
    optional: Iterable[str] | None = (),
    frame: pd.DataFrame | None = None,
) -> Table:
    """Read `source`, or `frame` in its place. With `optional=None` every column is kept."""
    optional = None if optional is None else list(optional)
    if frame is not None:
        books = [[files.from_arrow(_to_arrow(frame), source.path)]]
    else:
        books = [list(files.read_grids(path, source)) for path in files.list_files(source.path)]
    parts = [_find_data(sheets, required, optional, findings) for sheets in books]
    table = Table(source.path.rstrip("/").rpartition("/")[2], parts, source, findings)
    if lacking := {c for part in parts for c in part.positions} - set(table.columns):
        odd = listing(p.grid.name for p in parts if lacking - set(p.positions))
        findings.notes.append(f"{listing(sorted(lacking))} is not read, since {odd} lacks it.")
    return table


def text_of(cells: pa.Array) -> pa.Array:
    """Any column as trimmed text, with nulls as blanks."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_floating(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
    if pa.types.is_nested(cells.type) or isinstance(cells.type, pa.BaseExtensionType):
        cells = pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()])
    return pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null(""))


def _to_arrow(frame: pd.DataFrame) -> pa.Table:
    def column(values: pd.Series) -> Any:
        try:
            return pa.array(values, from_pandas=True)
        except pa.ArrowException:  # a mix of types
            return pa.array(values.astype("string"), from_pandas=True)

    return pa.table([column(v) for _, v in frame.items()], names=[str(c) for c in frame.columns])


def _find_data(
    sheets: list[Grid], required: Sequence[str], optional: list[str] | None, findings: Findings
) -> Part:
    wanted = {spellings.fold_header(name) for name in required}
    headed = [(grid, *_find_header(grid, wanted)) for grid in sheets]
    whole = [
        g.name for g, _, h in headed if wanted and wanted <= set(map(spellings.fold_header, h))
    ]
    if len(whole) > 1:
        raise InputError(f"{listing(whole)} all have the columns. Name one of them in `sheet`.")
    grid, start, header = max(
        headed, key=lambda h: (len(wanted & set(map(spellings.fold_header, h[2]))), len(h[0].rows))
    )
    if not any(header):
        raise InputError(f"{grid.name} is empty. Give it a header and rows.")
    if grid.guessed_encoding:
        findings.notes.append(
            f"{grid.name} is not UTF-8, and is read as Windows-1252. "
            "If names look wrong, name its code page in `encoding`."
        )
    others = [name for name in header if name] if optional is None else optional
    positions = _positions(grid.name, header, required, others)
    part = Part(grid, positions, np.arange(start, len(grid.rows)))
    return replace(part, kept=part.kept[_is_data(part, header, findings)])


def _find_header(grid: Grid, wanted: set[str]) -> tuple[int, list[str]]:
    """The first row of data and the header: the row that has most of the wanted names."""
    if grid.header is not None:
        return 0, [spellings.tidy(name) for name in grid.header]
    top = zip(*(column[: files.HEAD_ROWS].to_pylist() for column in grid.columns))
    rows = [[spellings.tidy(cell or "") for cell in row] for row in top]
    if not rows:
        return 0, []
    filled = np.array([sum(map(bool, row)) for row in rows])
    matches = np.array([len(wanted & set(map(spellings.fold_header, row))) for row in rows])
    at = int(np.argmax(matches if matches.any() else filled > 0.7 * filled.max()))
    return at + 1, rows[at]


def _positions(
    file: str, header: list[str], required: Sequence[str], optional: list[str]
) -> dict[str, int]:
    positions, problems = {}, []
    for name in dict.fromkeys([*required, *optional]):
        folded = spellings.fold_header(name)
        found = [i for i, cell in enumerate(header) if cell == name] or [
            i for i, cell in enumerate(header) if spellings.fold_header(cell) == folded
        ]
        if len(found) > 1:
            problems.append(f"{file} has {len(found)} columns named {name!r}. Rename all but one.")
        elif found:
            positions[name] = found[0]
        elif name in required:
            problems.append(f"{file} has no column {name!r}. {suggest(name, filter(None, header))}")
    if problems:
        raise InputError(*problems)
    return positions


def _is_data(part: Part, header: list[str], findings: Findings) -> Bools:
    """Mark the rows that are not empty, a repeated header, a totals row or a closing remark."""
    grid, count = part.grid, len(part.kept)
    filled, echoes = np.zeros(count, dtype=int), np.zeros(count, dtype=int)
    labelled, overflows = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
    dated = np.zeros(count, dtype=bool)
    last = max(i for i, name in enumerate(header) if name)
    for i, column in enumerate(grid.columns):
        cells = column[len(column) - count :]
        if grid.header is not None:
            filled += cells.is_valid().to_numpy(zero_copy_only=False)
            continue
        text = text_of(cells)
        present = pc.not_equal(text, "").to_numpy(zero_copy_only=False)
        filled += present
        echoes += present & pc.equal(text, header[i]).to_numpy(zero_copy_only=False)
        overflows |= present & (i > last) & (grid.widths is not None)
        if i < 3:
            coded = text.dictionary_encode()
            codes, values = coded.indices.to_numpy(), coded.dictionary.to_pylist()
            labelled |= np.array([bool(_TOTALS.fullmatch(v)) for v in values], dtype=bool)[codes]
            dated |= np.array([_looks_dated(v) for v in values], dtype=bool)[codes]
    is_last = np.cumsum((filled > 1)[::-1])[::-1] <= (filled > 1)
    usual = np.median(filled) if count else 0
    apart = np.cumsum(is_last & (filled == 0)) > 0
    skipped = {
        "a totals row": labelled & ~dated & (filled < usual + is_last),
        "the header again": (echoes > 1) & (echoes == filled),
        "a remark under the table": (filled == 1) & apart & ~dated & ~labelled,
    }
    for what, marked in skipped.items():
        if marked.any():
            rows = listing(map(str, grid.rows[part.kept[marked]]))
            findings.notes.append(f"{grid.name}, row {rows}: skipped as {what}.")
    data = (filled > 0) & ~np.any(list(skipped.values()), axis=0)
    for row in grid.rows[part.kept[overflows & data]][:MAX_EXAMPLES]:
        findings.problems.append(
            f"{grid.name}, row {row} has more fields than the header. "
            f"Put quotes around any value that holds a {grid.separator!r}."
        )
    return data


def _looks_dated(text: str) -> bool:
    return bool(re.match(r"\d{1,4}([-/.])\w{1,3}\1\d", text))
