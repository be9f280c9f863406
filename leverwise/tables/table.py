"""The one reader: the cells of files, a query or a frame, with the place that each came from."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from leverwise.arrays import Bools, Ints
from leverwise.config.tables import Source
from leverwise.errors import InputError, listing, suggest
from leverwise.tables import files, spellings
from leverwise.tables.body import Body, data_rows, find_body
from leverwise.tables.files import text_of

MAX_EXAMPLES = 10  # of one kind of problem
FEW = 3  # up to so many bad cells of a column are each a problem of their own
KEYS = ["week", "city", "lever"]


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
class Table:
    """The rows of one or more files."""

    source: Source
    findings: Findings
    bodies: list[Body]  # one for each file
    files: Ints  # each row's place among the `bodies`
    rows: Ints  # and its number there, as the user counts
    cells: dict[str, pa.Array]  # by the name that the caller asked for: text, or stored numbers
    typed: dict[str, Bools]  # the cells that their file stores as numbers, where it has any
    keys: list[str] = field(default_factory=list)  # the columns that a message names a row by
    headers: dict[str, str] = field(default_factory=dict)  # the file's own, of renamed columns

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def columns(self) -> list[str]:
        return list(self.cells)

    def place(self, index: int) -> str:
        return f"{self.bodies[self.files[index]].grid.name}, row {self.rows[index]}"

    def header(self, column: str) -> str:
        """The file's own name for a column."""
        return self.headers.get(column, column)

    def text(self, column: str) -> pa.Array:
        """A column that the table lacks is blank."""
        cells = self.cells[column] if column in self.cells else pa.nulls(len(self))
        return cells if pa.types.is_string(cells.type) else text_of(cells)

    def complain(self, where: ArrayLike, column: str, remedy: str | Callable[[str], str]) -> None:
        """Record the marked cells, by place and text. Many with one cause make one problem."""
        marked = np.flatnonzero(np.asarray(where) & (column in self.cells))
        causes = marked[:, None].tolist() if len(marked) <= FEW else [marked.tolist()]
        if callable(remedy) and len(marked) > FEW:  # the advice depends on the text
            texts = pd.Series(self.text(column).take(marked).to_pylist())
            if texts.nunique() <= MAX_EXAMPLES:
                causes = [marked[at].tolist() for at in texts.groupby(texts).indices.values()]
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

    def renamed(self, headers: Mapping[str, str]) -> "Table":
        """With only these columns, each under the name that maps to it."""
        cells = {name: self.cells[header] for name, header in headers.items()}
        typed = {name: self.typed[h] for name, h in headers.items() if h in self.typed}
        keys = [key for key in KEYS if key in headers]
        return replace(self, cells=cells, typed=typed, headers=dict(headers), keys=keys)

    def derived(self, name: str, column: str, change: Callable[[str], str]) -> "Table":
        """With a column `name` that is made from each cell of another, and shares its header."""
        coded = self.text(column).dictionary_encode()
        changed = pa.array(map(change, coded.dictionary.to_pylist()), pa.string())
        cells = self.cells | {name: text_of(changed).take(coded.indices)}
        typed = self.typed | ({name: self.typed[column]} if column in self.typed else {})
        headers = self.headers | {name: self.header(column)}
        return replace(self, cells=cells, typed=typed, headers=headers)

    def unpivoted(
        self, keys: Mapping[str, str], wide: Sequence[str], name: str, value: str
    ) -> "Table":
        """A row for each cell of the `wide` columns: its `keys`, its header and itself, or 0."""
        rows = np.tile(np.arange(len(self)), len(wide))
        cells = {role: self.text(header).take(rows) for role, header in keys.items()}
        cells[name] = pa.array(np.repeat(wide, len(self)), pa.string())
        texts = pa.concat_arrays([self.text(header) for header in wide])
        cells[value] = pc.if_else(pc.match_substring_regex(texts, r"^\W*$"), "0", texts)
        typed = [self.typed.get(header, np.zeros(len(self), dtype=bool)) for header in wide]
        places = self.files[rows], self.rows[rows]
        return Table(
            self.source,
            self.findings,
            self.bodies,
            *places,
            cells,
            {value: np.concatenate(typed)},
            [*keys, name],
        )

    def where(self, keep: Bools) -> "Table":
        """With only these rows."""
        at = np.flatnonzero(keep)
        if len(at) == len(self):
            return self
        cells = {name: own.take(at) for name, own in self.cells.items()}
        typed = {name: own[at] for name, own in self.typed.items()}
        return replace(self, files=self.files[at], rows=self.rows[at], cells=cells, typed=typed)

    def by_file(self) -> Iterator["Table"]:
        """The rows of each file in turn."""
        return (self.where(self.files == file) for file in pd.unique(self.files))

    def _cell(self, index: int, column: str) -> str:
        text = text_of(self.cells[column][index : index + 1])[0].as_py()
        return re.sub(r"[T ]00:00:00(\.0+)?$", "", text)

    def _likewise(self, others: list[int]) -> str:
        if not others:
            return ""
        if len(others) >= MAX_EXAMPLES or len(self.bodies) > 1:
            return f" {len(others) + 1:,} rows have this problem, down to {self.place(others[-1])}."
        noun = "rows" if len(others) > 1 else "row"
        return f" The same goes for {noun} {', '.join(map(str, self.rows[others]))}."


def read_table(
    source: Source,
    required: Sequence[str],
    findings: Findings,
    optional: Iterable[str] | None = (),
    frame: pd.DataFrame | None = None,
    likely: Sequence[str] = (),
) -> Table:
    """Read a table. A column that is asked for takes that spelling, whatever its header's.

    Args:
        source: Where it is.
        required: The columns that it must have.
        findings: Gains what reading turns up.
        optional: Further columns to keep; None for all that it has.
        frame: Read in the place of `source`, if it is given.
        likely: Names that help to find the header and the sheet, as the required ones do.
    """
    optional = None if optional is None else list(optional)
    wanted = [*required, *likely]
    bodies = [find_body(sheets, wanted, source) for sheets in files.read_books(source, frame)]
    positions = [_positions(body, required, optional, likely) for body in bodies]
    names = [name for name in positions[0] if all(name in own for own in positions)]
    for body, own in zip(bodies, positions):
        file = body.grid.name
        if body.grid.encoding == "cp1252" and not source.encoding:
            remedy = source.advice("encoding", "to its code page if names look wrong", "")
            findings.notes.append(f"{file} is not UTF-8, and is read as Windows-1252. {remedy}")
        if lacking := sorted(set[str]().union(*positions) - set(own)):
            findings.notes.append(f"{listing(lacking)} is not read, since {file} lacks it.")
    kept = [data_rows(body, findings.notes, findings.problems) for body in bodies]
    cells = {}
    typed = {}
    for name in names:
        pieces = [b.grid.column(own[name], rows) for b, own, rows in zip(bodies, positions, kept)]
        arrays, marks = zip(*pieces)
        is_mixed = len({array.type for array in arrays}) > 1
        cells[name] = pa.concat_arrays(list(map(text_of, arrays) if is_mixed else arrays))
        if any(map(np.any, marks)):
            typed[name] = np.concatenate(marks)
    places = np.repeat(range(len(kept)), list(map(len, kept)))
    rows = np.concatenate([body.grid.rows[own] for body, own in zip(bodies, kept)])
    keys = [key for key in KEYS if key in cells]
    return Table(source, findings, bodies, places, rows, cells, typed, keys)


def _positions(
    body: Body, required: Sequence[str], optional: list[str] | None, likely: Sequence[str]
) -> dict[str, int]:
    file = body.grid.name
    header = body.header
    folded = list(map(spellings.fold_header, header))
    if optional is None:  # a repeated name matters only if it is wanted
        wanted = set(map(spellings.fold_header, [*required, *likely]))
        optional = [
            h for h, own in zip(header, folded) if h and (header.count(h) == 1 or own in wanted)
        ]
    positions = {}
    problems = []
    for name in dict.fromkeys([*required, *optional]):
        names, sought = (header, name) if name in header else (folded, spellings.fold_header(name))
        count = names.count(sought)
        if count > 1:
            problems.append(f"{file} has {count} columns named {name!r}. Rename all but one.")
        elif count:
            positions[name] = names.index(sought)
        elif name in required:
            problems.append(f"{file} has no column {name!r}. {suggest(name, filter(None, header))}")
    if problems:
        raise InputError(*problems)
    return positions
