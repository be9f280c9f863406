"""From a path to grids of cells, whatever the format of the files."""

import csv
import io
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from leverwise.arrays import Bools, Ints
from leverwise.config.tables import Source
from leverwise.errors import InputError
from leverwise.runtime import databases, storage
from leverwise.tables import workbooks

MAX_FILE_BYTES = 2 * 10**9
MAX_UNPACKED_WORKBOOK_BYTES = 500 * 10**6
MAX_PARQUET_CELLS = 10**9
MAX_COLUMNS = 2000  # a grid keeps one more, by which it is known to be too wide
HEAD_CHARACTERS = 20_000  # from which the separator is found
SUFFIXES = {".csv", ".tsv", ".txt", ".parquet", ".pq", ".xlsx", ".xlsm"}
# What would mislead the sniffer: a sentence's commas, and titles, which have no other sign.
_PROSE = re.compile(r"^(?:[^,;\t|\n]|, )*\n|, ", re.MULTILINE)
# Code pages cannot be told apart by a few names, so any other must be set.
ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@dataclass(frozen=True)
class Grid:
    """One file's or sheet's cells, before anything is known of what they mean."""

    name: str
    columns: list[pa.Array]  # each has a cell for every row
    rows: Ints  # as the user counts them
    header: list[str] | None = None  # where the format has one; otherwise it is among the rows
    separator: str | None = None
    is_ragged: bool = False  # whether its rows differ in their number of fields
    typed: dict[int, Any] = field(default_factory=dict)  # a sheet's numeric cells, by column
    encoding: str | None = None

    def column(self, position: int, rows: Ints) -> tuple[pa.Array, Bools]:
        """Its cells in these rows, as stored numbers or as text; and which are numbers."""
        cells = self.columns[position]
        is_run = len(rows) and rows[-1] - rows[0] + 1 == len(rows)  # which needs no copy
        cells = cells.slice(rows[0], len(rows)) if is_run else cells.take(rows)
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            return cells, np.ones(len(rows), dtype=bool)
        return text_of(cells), self.typed.get(position, np.zeros(len(self.rows), dtype=bool))[rows]


def text_of(cells: pa.Array) -> pa.Array:
    """Any column as trimmed text, with nulls as blanks."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_floating(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
    try:
        text = cells.cast(pa.string())
    except pa.ArrowException:  # a list, a UUID, or bytes that are no text
        text = pa.array([str(cell or "") for cell in cells.to_pylist()], pa.string())
    return pc.utf8_trim_whitespace(text.fill_null(""))


def read_books(source: Source, frame: pd.DataFrame | None) -> list[list[Grid]]:
    """The `frame`'s grid; or else that of the source's query, and those in each of its files."""
    if frame is not None:
        return [[_from_frame(frame, source.name)]]
    books = [list(_grids(name, source)) for path in source.paths for name in list_files(path)]
    if source.url and source.query:
        rows = databases.result(source.url.get_secret_value(), source.query, source.connect_args)
        books.insert(0, [_from_frame(rows, source.name)])
    return books


def list_files(location: str) -> list[str]:
    """The file at `location`, the tables in that folder, or the matches of that pattern."""
    with storage.reaching(location) as (files, path):
        if storage.is_file(location):
            return [location if storage.is_remote(location) else path]
        found = files.find(path) if storage.is_folder(location) else _matches(files, path)
    tables = sorted(
        storage.address(name, location)
        for name in found
        if Path(name).suffix.lower() in SUFFIXES and not Path(name).name.startswith((".", "~$"))
    )
    if not tables:
        raise InputError(
            f"{location}: there is no CSV, TSV, Parquet or xlsx file here. "
            "Check the path; in a configuration it is relative to that file."
        )
    return tables


def _matches(files: Any, pattern: str) -> list[str]:
    """Folders that exist are taken literally, so that one named `[2025]` is not a pattern."""
    if "file" not in files.protocol:
        return list(files.glob(pattern))
    folder = next(parent for parent in Path(pattern).parents if parent.is_dir())
    return [str(match) for match in folder.glob(str(Path(pattern).relative_to(folder)))]


def _grids(location: str, source: Source) -> Iterator[Grid]:
    """The grid in one file, or one for each sheet of a workbook. Content decides the format."""
    name = Path(location).name
    if storage.details(location)["size"] > MAX_FILE_BYTES:
        raise InputError(f"{name} is over the limit of 2 GB. Split it into a folder of files.")
    raw = storage.read(location)
    if raw.startswith(b"PAR1"):
        yield _parquet(raw, name)
    elif raw.startswith(b"PK\x03\x04"):
        yield from _sheets(raw, name, source.sheet)
    elif raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted workbook. Save it as plain xlsx or CSV.")
    else:
        yield _text(raw, name, source)


def sheet_names(location: str) -> list[str]:
    """Those of one workbook; none for anything else."""
    if Path(location).suffix.lower() not in (".xlsx", ".xlsm") or not storage.is_file(location):
        return []
    fits = storage.details(location)["size"] <= MAX_FILE_BYTES
    return workbooks.titles(storage.read(location)) if fits else []


def _from_frame(frame: pd.DataFrame, name: str) -> Grid:
    def column(values: pd.Series) -> Any:
        try:
            return pa.array(values, from_pandas=True)
        except pa.ArrowException:  # a mix of types
            return pa.array(values.astype("string"), from_pandas=True)

    columns = [column(values) for _, values in frame.items()]
    return _from_arrow(pa.table(columns, names=list(map(str, frame.columns))), name)


def _from_arrow(table: pa.Table, name: str) -> Grid:
    """The grid of a table whose columns have names and types of their own."""
    columns = [column.combine_chunks() for column in table.columns]
    return Grid(name, columns, np.arange(1, len(table) + 1), header=table.column_names)


def _stream(raw: bytes) -> pa.BufferReader:
    """In Arrow's own memory: a thread of its that frees a Python object at exit aborts us."""
    copy = pa.BufferOutputStream()
    copy.write(raw)
    return pa.BufferReader(copy.getvalue())


def _parquet(raw: bytes, name: str) -> Grid:
    try:
        file = pyarrow.parquet.ParquetFile(_stream(raw))
        if file.metadata.num_rows * file.metadata.num_columns > MAX_PARQUET_CELLS:
            raise InputError(f"{name} is over the limit of a billion cells. Drop unused columns.")
        return _from_arrow(file.read(), name)
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{name} is not a whole Parquet file ({error}). Export it again."
        ) from None


def _sheets(raw: bytes, name: str, sheet: str | None) -> Iterator[Grid]:
    for title, cells in workbooks.sheets(raw, name, sheet, MAX_UNPACKED_WORKBOOK_BYTES):
        kept = cells[: MAX_COLUMNS + 1]
        yield Grid(
            title,
            [pa.array(map(workbooks.cell_text, column), pa.string()) for column in kept],
            np.arange(1, len(cells[0]) + 1 if cells else 1),
            typed={i: np.array([type(v) is float for v in c]) for i, c in enumerate(kept)},
        )


def _text(raw: bytes, name: str, source: Source) -> Grid:
    text, encoding = _decoded(raw, name, source)
    separator = source.separator or _separator(text[:HEAD_CHARACTERS])
    is_ragged = False
    try:
        columns = _regular_columns(text, separator)
    except pa.ArrowInvalid:
        columns = _ragged_columns(text, separator, name)
        is_ragged = True
    rows = np.arange(1, len(columns[0]) + 1 if columns else 1)
    return Grid(name, columns, rows, separator=separator, is_ragged=is_ragged, encoding=encoding)


@lru_cache(maxsize=64)  # `init` reads each file three times
def _separator(head: str) -> str:
    if not re.search(r"[;\t|]", head):  # there is nothing to choose, and DuckDB is slow to start
        return ","
    import duckdb

    sniff = "select Delimiter from sniff_csv(?, ignore_errors=true, strict_mode=false, comment='')"
    with tempfile.TemporaryDirectory() as folder, duckdb.connect() as database:
        sample = Path(folder, "sample.csv")
        sample.write_bytes(_PROSE.sub("", head).encode())
        return str(database.execute(sniff, [str(sample)]).fetchall()[0][0])


def _decoded(raw: bytes, name: str, source: Source) -> tuple[str, str]:
    """The text, and its encoding."""
    import chardet

    found = chardet.detect(
        raw, max_bytes=len(raw) + 1, include_encodings=ENCODINGS, compat_names=False
    )
    encoding = found["encoding"] or "utf-8"
    # A folder may hold files in UTF-8, which prove their encoding, beside those in a code page.
    if source.encoding and not encoding.startswith("utf"):
        encoding = source.encoding
    try:
        text = raw.decode(encoding).lstrip("\ufeff").rstrip("\0\x1a")
    except UnicodeDecodeError as error:
        row = raw.count(b"\n", 0, error.start) + 1
        remedy = source.advice(
            "encoding", "to its code page, or save it as UTF-8", "Save it as UTF-8."
        )
        raise InputError(f"{name}, row {row}: the text is not valid {encoding}. {remedy}") from None
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{name}, row {row}: there is a NUL byte, which no text table has. "
            "Remove it, or save the file as CSV, TSV, Parquet or xlsx."
        )
    return text, encoding


def _regular_columns(text: str, separator: str) -> list[pa.Array]:
    """The quick way, for a file whose rows are all of one width."""
    has_quotes = '"' in text
    if has_quotes and (text.count('"') % 2 or f'{separator} "' in text):
        raise pa.ArrowInvalid("its quotes need the forgiving reader")
    table = pyarrow.csv.read_csv(
        _stream(text.encode()),
        pyarrow.csv.ReadOptions(autogenerate_column_names=True, use_threads=False),
        pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=has_quotes, ignore_empty_lines=False
        ),
        pyarrow.csv.ConvertOptions(
            column_types={f"f{i}": pa.string() for i in range(MAX_COLUMNS + 1)}
        ),
    )
    return [column.combine_chunks() for column in table.columns[: MAX_COLUMNS + 1]]


def _ragged_columns(text: str, separator: str, name: str) -> list[pa.Array]:
    """The columns of a file with a title or remarks, whose rows differ in width."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows: list[list[str]] = []
    try:
        rows.extend(row[: MAX_COLUMNS + 1] for row in reader)
    except csv.Error:
        raise InputError(
            f"{name}, row {len(rows) + 1}: a quote opens and never closes. Close or remove it."
        ) from None
    return [pa.array(column, pa.string()) for column in zip_longest(*rows, fillvalue="")]
