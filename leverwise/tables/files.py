"""From a path to grids of cells: folders, formats, encodings and separators."""

import codecs
import csv
import io
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from leverwise.arrays import Ints
from leverwise.config.tables import Source
from leverwise.errors import InputError, suggest
from leverwise.runtime import storage

MAX_FILE_BYTES = 2 * 10**9
MAX_UNPACKED_WORKBOOK_BYTES = 500 * 10**6
MAX_PARQUET_CELLS = 10**9
MAX_COLUMNS = 2000
HEAD_ROWS = 50  # the header is looked for this far down
SUFFIXES = {".csv", ".tsv", ".txt", ".parquet", ".pq", ".xlsx", ".xlsm"}


@dataclass(frozen=True)
class Grid:
    """One file's or sheet's cells, before anything is known of what they mean."""

    name: str
    columns: list[pa.Array]
    rows: Ints  # as the user counts them
    header: list[str] | None = None  # where the format has one; otherwise it is among the rows
    separator: str | None = None
    widths: Ints | None = None  # fields in each row, where they differ
    typed: dict[int, Any] = field(default_factory=dict)  # a sheet's numeric cells, by column
    guessed_encoding: str | None = None


def list_files(location: str) -> list[str]:
    """The file at `location`, the tables in that folder, or the matches of that pattern."""
    files, path = storage.locate(location)
    scheme = location.partition("://")[0] + "://" if storage.is_remote(location) else ""
    if files.isfile(path):
        return [scheme + path]
    found = files.find(path) if files.isdir(path) else _matches(files, path)
    tables = sorted(
        scheme + name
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


def read_grids(location: str, source: Source) -> Iterator[Grid]:
    """The grid in one file, or one for each sheet of a workbook. Content decides the format."""
    name = Path(location).name
    files, path = storage.locate(location)
    if files.size(path) > MAX_FILE_BYTES:
        raise InputError(f"{name} is over the limit of 2 GB. Split it into a folder of files.")
    raw = storage.read(location)
    if raw.startswith(b"PAR1"):
        yield _parquet(raw, name)
    elif raw.startswith(b"PK\x03\x04"):
        yield from _sheets(raw, name, source.sheet)
    elif raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted workbook. Save it as plain xlsx or CSV.")
    else:
        yield _text(raw, name, source.encoding)


def from_arrow(table: pa.Table, name: str) -> Grid:
    columns = [column.combine_chunks() for column in table.columns]
    return Grid(name, columns, np.arange(1, len(table) + 1), header=table.column_names)


def _parquet(raw: bytes, name: str) -> Grid:
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        if file.metadata.num_rows * file.metadata.num_columns > MAX_PARQUET_CELLS:
            raise InputError(f"{name} is over the limit of a billion cells. Drop unused columns.")
        return from_arrow(file.read(), name)
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{name} is not a whole Parquet file ({error}). Export it again."
        ) from None


def _sheets(raw: bytes, name: str, sheet: str | None) -> Iterator[Grid]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        if unpacked > MAX_UNPACKED_WORKBOOK_BYTES:
            raise InputError(f"{name} unpacks to over the limit of 500 MB. Save it as CSV.")
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        titles = workbook.sheet_names
        if sheet is not None and sheet not in titles:
            raise InputError(f"{name} has no sheet {sheet!r}. {suggest(sheet, titles)}")
        for title in titles if sheet is None else [sheet]:
            rows = workbook.get_sheet_by_name(title).to_python(skip_empty_area=False)
            cells = list(zip(*rows))[:MAX_COLUMNS]
            yield Grid(
                f"{name} (sheet {title!r})" if len(titles) > 1 else name,
                [pa.array([_cell_text(cell) for cell in column], pa.string()) for column in cells],
                np.arange(1, len(rows) + 1),
                typed={i: np.array([type(v) is float for v in c]) for i, c in enumerate(cells)},
            )
    except (zipfile.BadZipFile, CalamineError) as error:
        raise InputError(f"{name} is not a whole xlsx workbook ({error}). Save it again.") from None


def _cell_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return cell.isoformat() if isinstance(cell, date) else str(cell)


def _text(raw: bytes, name: str, encoding: str | None) -> Grid:
    text, guessed = _decode(raw, name, encoding)
    if "\0" in text.rstrip("\0"):
        row = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{name}, row {row}: there is a NUL byte, which no text table has. "
            "Remove it, or save the file as CSV, TSV, Parquet or xlsx."
        )
    text = text.rstrip("\0\x1a")
    separator = _separator(text[:200_000])
    widths = None
    try:
        columns = _regular_columns(text, separator)
    except pa.ArrowInvalid:
        columns, widths = _ragged_columns(text, separator, name)
    if len(columns) > MAX_COLUMNS:
        raise InputError(f"{name} is over the limit of {MAX_COLUMNS:,} columns. Drop unused ones.")
    rows = np.arange(1, len(columns[0]) + 1 if columns else 1)
    return Grid(name, columns, rows, separator=separator, widths=widths, guessed_encoding=guessed)


def _decode(raw: bytes, name: str, encoding: str | None) -> tuple[str, str | None]:
    """The text, and the code page if it had to be assumed."""
    marks = {
        codecs.BOM_UTF32_LE: "utf-32",
        codecs.BOM_UTF32_BE: "utf-32",
        codecs.BOM_UTF8: "utf-8",
        codecs.BOM_UTF16_LE: "utf-16",
        codecs.BOM_UTF16_BE: "utf-16",
    }
    known = next((codec for mark, codec in marks.items() if raw.startswith(mark)), encoding)
    for start, codec in enumerate(("utf-16-be", "utf-16-le")):
        if not known and raw[start:200:2].count(0) > 0.4 * len(raw[start:200:2]):
            known = codec
    for codec in [known] if known else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(codec).lstrip("\ufeff")
        except UnicodeDecodeError as error:
            line = raw.count(b"\n", 0, error.start) + 1
        else:
            return text, codec if codec == "cp1252" and not known else None
    raise InputError(
        f"{name}, row {line}: the text is not valid {known or 'UTF-8 or Windows-1252'}. "
        "Save it as UTF-8, or name its code page in `encoding`."
    )


def _separator(head: str) -> str:
    """The one that splits the most rows into the same number of fields."""
    if head[:4].lower() == "sep=" and head[4:5] in ",;\t|":
        return head[4:5] or ","
    lines = [line for line in islice(head.splitlines(), 4 * HEAD_ROWS) if line.strip()]

    def regularity(separator: str) -> tuple[int, int]:
        try:
            counts = [len(row) for row in csv.reader(lines, delimiter=separator)]
        except csv.Error:
            return 0, 0
        return max(((counts.count(n), n) for n in set(counts) if n > 1), default=(0, 0))

    return max(",;\t|", key=regularity)


def _regular_columns(text: str, separator: str) -> list[pa.Array]:
    """The quick way, for a file whose rows are all of one width."""
    if text.count('"') % 2 or f'{separator} "' in text:
        raise pa.ArrowInvalid("its quotes need the forgiving reader")
    table = pyarrow.csv.read_csv(
        io.BytesIO(text.encode()),
        pyarrow.csv.ReadOptions(autogenerate_column_names=True),
        pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
        ),
        pyarrow.csv.ConvertOptions(column_types={f"f{i}": pa.string() for i in range(MAX_COLUMNS)}),
    )
    return [column.combine_chunks() for column in table.columns]


def _ragged_columns(text: str, separator: str, name: str) -> tuple[list[pa.Array], Ints]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    cells: list[list[str]] = []
    widths: list[int] = []
    try:
        for row in reader:
            del row[MAX_COLUMNS + 1 :]
            cells += [[""] * len(widths) for _ in range(len(row) - len(cells))]
            for i, column in enumerate(cells):
                column.append(row[i] if i < len(row) else "")
            widths.append(len(row))
    except csv.Error:
        raise InputError(
            f"{name}, row {len(widths) + 1}: a quote opens and never closes. Close or remove it."
        ) from None
    return [pa.array(column, pa.string()) for column in cells], np.array(widths, dtype=int)
