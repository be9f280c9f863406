"""The one reader: finds the header, drops what is not data, and types columns on request."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from leverwise.arrays import Bools, Ints
from leverwise.config.tables import Source
from leverwise.errors import InputError, listing, suggest
from leverwise.runtime import databases
from leverwise.tables import files, spellings
from leverwise.tables.files import Grid

MAX_EXAMPLES = 10  # of one kind of problem
FEW = 3  # up to so many bad cells of a column are each a problem of their own
KEYS = ["week", "city", "lever"]
_TOTALS = (
    r"^(grand |sub ?)?(totals?|totale|totaal|sum|summe|gesamt(ergebnis|summe)?|合計|合计|итого)"
    r"( ?[:(].*| - .*| of \d+ .*| g.n.ral)?$"
)
_DATED = r"^\d{1,4}(-\w{1,3}-|/\w{1,3}/|\.(\d\d?|[A-Za-z]{3})\.)\d"  # but not 1.481.204


@dataclass
class Findings:
    """All that reading turns up, gathered so that the user hears of everything at once."""

    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # about the data, whatever its form
    notes: list[str] = field(default_factory=list)  # about the form of a file
    excluded: Sequence[str] = ()  # `markets.exclude`
    left_out: set[str] = field(default_factory=set)  # those of them that a table had, folded
    # Names that were a "city" or a "lever" in an earlier run, or that markets still has unused.
    former: dict[str, set[str]] = field(default_factory=lambda: {"city": set(), "lever": set()})

    def unknown(self, name: str, known: Iterable[str]) -> str:
        """Why a name is not among the `known`, and the remedy, to follow the word "is"."""
        if spellings.fold(name) in map(spellings.fold, self.excluded):
            return "listed in `markets.exclude`. Remove it there or here."
        return f"unknown. {suggest(name, known)}"

    def warn_of_idle_exclusions(self, used: Iterable[str]) -> None:
        """Once all tables are read. A column that is not among the `used` may be named too."""
        unused = {*map(spellings.fold, self.former["lever"])} - {*map(spellings.fold, used)}
        known = self.left_out | unused | {*map(spellings.fold, self.former["city"])}
        if idle := [repr(name) for name in self.excluded if spellings.fold(name) not in known]:
            self.warnings.append(
                f"markets.exclude has {listing(idle)}, which is no row's city or channel, so it "
                "leaves nothing out. Check its spelling. Dates go in `markets.ignore`, and a "
                "column is left out of `markets.levers` or `markets.context`."
            )

    def raise_problems(self) -> None:
        """Stop, if there are any."""
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))


@dataclass(frozen=True)
class Part:
    """The data rows of one file."""

    grid: Grid
    positions: dict[str, int]  # of the columns, by the name that the caller asked for
    kept: Ints
    header: list[str]

    def cells(self, column: str) -> pa.Array:
        return self.grid.columns[self.positions[column]].take(self.kept)


@dataclass(frozen=True)
class Table:
    """Rows from one or more files, with the place that each came from."""

    name: str
    parts: list[Part]
    source: Source
    findings: Findings
    keys: list[str] = field(default_factory=list)  # the columns that a message names a row by
    headers: dict[str, str] = field(default_factory=dict)  # the file's own, of renamed columns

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
        """Record the marked cells, by place and text. Many with one cause make one problem."""
        marked = np.flatnonzero(where)
        causes = [marked[i : i + 1] for i in range(len(marked))] if len(marked) <= FEW else [marked]
        if callable(remedy) and len(marked) > FEW:  # the advice depends on the text
            texts = pd.Series(self.text(column).take(marked).to_pylist())
            if texts.nunique() <= MAX_EXAMPLES:
                causes = [marked[at] for at in texts.groupby(texts).indices.values()]
        for first, *others in causes:
            text = self._cell(first, column)
            shown = f"{text!r:.60}" if text else "the blank cell"
            advice = remedy if isinstance(remedy, str) else remedy(text)
            keys = [self._cell(first, key) for key in self.keys if key != column]
            whose = f" The row is that of {', '.join(filter(None, keys))}." if any(keys) else ""
            self.findings.problems.append(
                f"{self.place(first)}, column {self.header(column)!r}: {shown} {advice}{whose}"
                + self._likewise(others)
            )

    def refuse_repeats(self, keys: pd.DataFrame, remedy: str) -> None:
        """Record a problem where a row has keys that an earlier row already has."""
        repeats = np.flatnonzero(keys.duplicated() & keys.notna().all(axis=1))
        if len(repeats):
            index = repeats[0]
            first = int(np.argmax((keys == keys.iloc[index]).all(axis=1)))
            values = filter(None, (self._cell(index, key) for key in self.keys))
            self.findings.problems.append(
                f"{self.place(index)} is a duplicate of {self.place(first)} "
                f"({', '.join(values)}). {remedy}{self._likewise(list(repeats[1:]))}"
            )

    def header(self, column: str) -> str:
        """The file's own name for a column."""
        return self.headers.get(column, column)

    def text(self, column: str) -> pa.Array:
        return pa.concat_arrays([text_of(part.cells(column)) for part in self.parts])

    def renamed(self, headers: Mapping[str, str]) -> "Table":
        """With only these columns, each under the name that maps to it."""
        parts = [
            replace(part, positions={name: part.positions[h] for name, h in headers.items()})
            for part in self.parts
        ]
        keys = [key for key in KEYS if key in headers]
        return replace(self, parts=parts, headers=dict(headers), keys=keys)

    def derived(self, name: str, column: str, change: Callable[[str], str]) -> "Table":
        """With a column `name` that is made from each cell of another, and shares its header."""
        parts = []
        for part in self.parts:
            grid, at = part.grid, part.positions[column]
            coded = text_of(grid.columns[at]).dictionary_encode()
            changed = pa.array(map(change, coded.dictionary.to_pylist()), pa.string())
            cells = changed.take(coded.indices)
            typed = grid.typed | ({len(grid.columns): grid.typed[at]} if at in grid.typed else {})
            positions = part.positions | {name: len(grid.columns)}
            grid = replace(grid, columns=[*grid.columns, cells], typed=typed)
            parts.append(replace(part, grid=grid, positions=positions))
        return replace(self, parts=parts, headers=self.headers | {name: self.header(column)})

    @property
    def files(self) -> Ints:
        """The number of each row's file."""
        return np.repeat(range(len(self.parts)), [len(part.kept) for part in self.parts])

    def without(self, skipped: Bools, why: str) -> "Table":
        """Less the marked rows, with a note that names them and says what they were taken for."""
        if not skipped.any():
            return self
        rows = np.flatnonzero(skipped)
        more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        self.findings.notes.append(f"{self.place(rows[0])}{more}: skipped as {why}.")
        return self.where(~skipped)

    def where(self, keep: Bools) -> "Table":
        ends = np.cumsum([len(part.kept) for part in self.parts])[:-1]
        pieces = zip(self.parts, np.split(keep, ends))
        return replace(self, parts=[replace(part, kept=part.kept[own]) for part, own in pieces])

    def _cell(self, index: int, column: str) -> str:
        part, at = self._locate(index)
        cell = part.grid.columns[part.positions[column]][at].as_py()
        return "" if cell is None else re.sub(r"[T ]00:00:00$", "", str(cell).strip())

    def _likewise(self, others: list[int]) -> str:
        if not others:
            return ""
        if len(others) >= MAX_EXAMPLES or len(self.parts) > 1:
            last = self.place(others[-1])
            return f" {len(others) + 1:,} rows have this problem, down to {last}."
        rows = (str(part.grid.rows[at]) for part, at in map(self._locate, others))
        return f" The same goes for row{'s' * (len(others) > 1)} {', '.join(rows)}."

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
    likely: Sequence[str] = (),
) -> Table:
    """Read `source`, or `frame` in its place. With `optional=None` every column is kept.

    The `likely` names help to find the header and the sheet, as the required ones do.
    """
    optional = None if optional is None else list(optional)
    if frame is not None:
        books = [[files.from_arrow(_to_arrow(frame), source.name)]]
    else:
        found = [name for path in source.paths for name in files.list_files(path)]
        books = [list(files.read_grids(name, source)) for name in found]
        if source.url and source.query:
            rows = databases.result(
                source.url.get_secret_value(), source.query, source.connect_args
            )
            books.insert(0, [files.from_arrow(_to_arrow(rows), source.name)])
    parts = [_find_data(sheets, required, optional, likely, source, findings) for sheets in books]
    table = Table(source.name, parts, source, findings)
    if lacking := {c for part in parts for c in part.positions} - set(table.columns):
        odd = listing(p.grid.name for p in parts if lacking - set(p.positions))
        findings.notes.append(f"{listing(sorted(lacking))} is not read, since {odd} lacks it.")
    return replace(table, keys=[key for key in KEYS if key in table.columns])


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
    sheets: list[Grid],
    required: Sequence[str],
    optional: list[str] | None,
    likely: Sequence[str],
    source: Source,
    findings: Findings,
) -> Part:
    wanted = {spellings.fold_header(name) for name in (*required, *likely)}
    headed = [(grid, *_find_header(grid, wanted)) for grid in sheets]
    whole = [
        g.name for g, _, h in headed if wanted and wanted <= set(map(spellings.fold_header, h))
    ]
    if len(whole) > 1:
        remedy = source.advice("sheet", "to one of them", "Keep one.")
        raise InputError(f"{listing(whole)} all have the columns. {remedy}")
    grid, start, header = max(
        headed, key=lambda h: (len(wanted & set(map(spellings.fold_header, h[2]))), len(h[0].rows))
    )
    if grid.too_wide:
        raise files.too_wide(grid.name)
    if not any(header):
        raise InputError(f"{grid.name} is empty. Give it a header and rows.")
    if grid.encoding == "cp1252" and not source.encoding:
        remedy = source.advice("encoding", "to its code page if names look wrong", "")
        findings.notes.append(f"{grid.name} is not UTF-8, and is read as Windows-1252. {remedy}")
    if (others := optional) is None:  # a repeated name matters only if it is wanted
        others = [
            name
            for name in filter(None, header)
            if (header.count(name) == 1 or spellings.fold_header(name) in wanted)
        ]
    positions = _positions(grid.name, header, required, others)
    part = Part(grid, positions, np.arange(start, len(grid.rows)), header)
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
    dated, dashes = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
    last = max(i for i, name in enumerate(header) if name)
    for i, column in enumerate(grid.columns):
        cells = column[len(column) - count :]
        if grid.header is not None:
            filled += cells.is_valid().to_numpy(zero_copy_only=False)
            continue
        text = text_of(cells)
        present = np.asarray(pc.not_equal(text, ""))
        filled += present
        dashes += np.asarray(pc.is_in(text, pa.array(["-", "--", "---"])))
        echoes += present & np.asarray(pc.equal(text, header[i]))
        overflows |= present & (i > last) & grid.is_ragged
        if i < 3:
            coded = text.dictionary_encode()
            labelled |= _matches(coded, _TOTALS)
            dated |= _matches(coded, _DATED)
    is_last = np.cumsum((filled > 1)[::-1])[::-1] <= (filled > 1)
    usual = np.median(filled) if count else 0
    apart = np.cumsum(is_last & (filled == 0)) > 0
    skipped = {
        "a totals row": labelled & ~dated & (filled - dashes < usual + is_last),
        "a row of units": _units_row(part, filled),
        "the header again": (echoes > 1) & (echoes == filled),
        "a remark under the table": (filled == 1) & apart & ~dated & ~labelled,
    }
    for what, marked in skipped.items():
        if marked.any():
            rows = listing(map(str, grid.rows[part.kept[marked]]))
            findings.notes.append(f"{grid.name}, row {rows}: skipped as {what}.")
    data = (filled > 0) & ~np.any(list(skipped.values()), axis=0)
    if len(long := grid.rows[part.kept[overflows & data]]):
        findings.problems.append(
            f"{grid.name}, row {long[0]} has more fields than the header. "
            f"Put quotes around any value that holds a {grid.separator!r}."
            + f" {len(long):,} rows have this problem, down to row {long[-1]}."
            * (len(long) > 1)
        )
    return data


def _units_row(part: Part, filled: Ints) -> Bools:
    """A second line of header, such as `,,$,orders`: it has no name and no figure."""
    marked = np.zeros(len(filled), dtype=bool)
    if len(filled) > 10 and part.grid.header is None:
        first, *cells = (str(c[part.kept[0]].as_py() or "").strip() for c in part.grid.columns)
        marked[0] = not first and any(cells) and not any(re.search(r"\d", c) for c in cells)
    return marked


def _matches(text: pa.DictionaryArray, pattern: str) -> Bools:
    found = pc.match_substring_regex(text.dictionary, pattern, ignore_case=True)
    return np.asarray(found.take(text.indices))
