"""Typed columns from a `Table`. A cell that will not parse becomes a problem, never a guess."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from leverwise.arrays import Bools, Floats, Ints
from leverwise.tables import spellings
from leverwise.tables.spellings import FLAGS
from leverwise.tables.table import Table

Reading = tuple[Floats, Bools]  # a column's values, and the cells that are neither number nor blank
MAX_NUMBER = 1e30
SAMPLE = 500  # cells, by which a column's type is judged
FILL = "Fill it in (with 0 if it was none), or delete the row."
BROKEN = (
    "is a spreadsheet's error, or a formula with no stored value. "
    "Mend it or recalculate the workbook, and save it again."
)
_TYPED_FORMULA = re.compile(r"=(?!\(no stored value\)).*", re.DOTALL)  # text, and so a name


def names(
    table: Table,
    column: str,
    known: Iterable[str] | None = None,
    needed: Bools | bool = True,
    otherwise: str = "",
) -> pd.Categorical:
    """Text, with spellings that differ only in case or spaces joined under the commonest.

    With `known`, each name in a `needed` row must be one of those, and takes its spelling. The
    refusal of any other ends with `otherwise`.
    """
    codes, values = distinct(table, column)
    folded = [spellings.fold(value) for value in values]
    counts = np.bincount(codes, minlength=len(values))
    order = sorted(range(len(values)), key=lambda i: (counts[i], values[i].istitle(), values[i]))
    spelling = {folded[i]: spellings.tidy(values[i]) for i in order if folded[i]}
    if known is not None:
        spelling = {spellings.fold(name): name for name in known}
    categories = sorted(spelling.values())
    found = pd.Index(categories).get_indexer([spelling.get(name) for name in folded])[codes]
    blank = np.array([not name for name in folded], dtype=bool)[codes]
    table.complain(blank & needed, column, "needs a name. Fill it in, or delete the row.")
    table.complain(
        (found < 0) & ~blank & needed,
        column,
        lambda text: f"is {table.findings.unknown(text, categories)}{otherwise}",
    )
    if any(body.grid.typed for body in table.bodies):
        failed = matching(table, column, spellings.ERROR) & (found >= 0)
        table.complain(failed & ~matching(table, column, _TYPED_FORMULA), column, BROKEN)
    return pd.Categorical.from_codes(found, categories)


def numbers(
    table: Table,
    wanted: Sequence[str],
    needed: Bools | bool = True,
    lenient: bool = False,
    flags: Collection[str] = (),
) -> dict[str, Floats]:
    """Numeric columns, with NaN for blanks. A blank in a `needed` row is a problem.

    Ask for all of a table's numbers at once: together they settle its decimal mark. `lenient`
    makes NaN of dashes and of a spreadsheet's errors too, for the caller to judge. Those
    of the columns named in `flags` that hold only yes and no are read as 1 and 0.
    """
    for column in (column for column in flags if is_flag(table, column)):
        table = table.derived(column, column, lambda text: FLAGS.get(text.casefold(), text))
    read = [_file_numbers(file, wanted) for file in [*table.by_file()] or [table]]
    columns: dict[str, Floats] = {}
    for column in wanted:
        values, wrong = map(np.concatenate, zip(*(file[column] for file in read)))
        wrong |= np.abs(values) > MAX_NUMBER
        if np.isnan(values).any():
            broken = matching(table, column, spellings.ERROR)
            if lenient:
                wrong &= ~broken & ~matching(table, column, spellings.NOTHING)
            else:
                table.complain(broken, column, BROKEN)
                values[broken] = 0.0
                wrong &= ~broken
        table.complain(wrong, column, "is not a number. Correct it.")
        columns[column] = np.where(wrong, 0.0, values) + 0.0
        require(table, column, np.isnan(columns[column]) & needed)
    return columns


def figures(table: Table, wanted: Sequence[str]) -> dict[str, Floats]:
    """Numbers that may be blank, or absent, and are then judged together.

    Reading stops at any that is unreadable, since its stand-in would be blamed for other faults.
    """
    before = len(table.findings.problems)
    values = numbers(table, [name for name in wanted if name in table.columns], needed=False)
    if len(table.findings.problems) > before:
        table.findings.raise_problems()
    return dict.fromkeys(wanted, np.full(len(table), np.nan)) | values


def marked(table: Table, column: str, test: Callable[[str], object]) -> Bools:
    """Mark the rows whose text passes the test, which is tried once on each different text."""
    codes, texts = distinct(table, column)
    return np.array([bool(test(text)) for text in texts], dtype=bool)[codes]


def matching(table: Table, column: str, pattern: re.Pattern[str]) -> Bools:
    """Mark the rows whose whole cell matches. Plain numbers, which most are, are not tried."""
    text = table.text(column)
    is_plain = pc.and_(pc.not_equal(text, ""), pc.equal(pc.ascii_trim(text, "0123456789."), ""))
    codes, values = _coded(pc.if_else(is_plain, "0", text))
    return np.array([bool(pattern.fullmatch(value)) for value in values], dtype=bool)[codes]


def filled(table: Table, column: str) -> Bools:
    """Mark the rows whose cell is not blank."""
    return np.asarray(pc.not_equal(table.text(column), "").to_numpy(zero_copy_only=False))


def require(table: Table, column: str, missing: Bools, remedy: str = FILL) -> None:
    """Record the `missing` cells as problems, each by its cause."""
    if missing.any():
        broken = matching(table, column, spellings.ERROR)
        table.complain(missing & broken, column, BROKEN)
        table.complain(missing & ~broken, column, f"has no value. {remedy}")


def is_numeric(table: Table, column: str) -> bool:
    """Whether a column is a flag, or most of its filled cells are numbers."""
    sample = _sample(table, column)
    numeric = [text for text in sample if any(spellings.number(text, m) is not None for m in ".,")]
    return len(numeric) > len(sample) / 2 or is_flag(table, column)


def is_flag(table: Table, column: str) -> bool:
    """Whether a column says yes or no, in words or as 1 and 0, and nothing else."""
    sample = {text.casefold() for text in _sample(table, column)}
    return bool(sample) and sample <= {*FLAGS, "0", "1"}


def _sample(table: Table, column: str) -> list[str]:
    """Cells from all through a column, without those that stand for no value."""
    text = table.text(column)
    text = text.filter(pc.not_equal(text, ""))
    return [
        cell
        for cell in text[:: max(1, len(text) // SAMPLE)].to_pylist()
        if cell.casefold() not in spellings.BLANKS
        and not spellings.NOTHING.fullmatch(cell)
        and not spellings.ERROR.fullmatch(cell)
    ]


def distinct(table: Table, column: str) -> tuple[Ints, list[str]]:
    """Each row's position among the column's different texts, and those texts."""
    return _coded(table.text(column))


def _coded(text: pa.Array) -> tuple[Ints, list[str]]:
    coded = text.dictionary_encode()
    return coded.indices.to_numpy(), coded.dictionary.to_pylist()


def _file_numbers(file: Table, wanted: Sequence[str]) -> dict[str, Reading]:
    """By the decimal mark that reads the most cells. A tie that changes a value is refused."""
    point = {column: _read(file, column, ".") for column in wanted}
    if file.source.decimal == "." or not len(file):
        return point
    texts = [file.text(c) for c in wanted if pa.types.is_string(file.cells[c].type)]
    is_plain = not any(pc.any(pc.match_substring(text, ",")).as_py() for text in texts)
    is_plain &= file.bodies[file.files[0]].grid.separator != ";" and not file.source.decimal
    failures = sum(wrong.sum() for _, wrong in point.values())
    if is_plain and not failures:
        return point
    comma = {column: _read(file, column, ",") for column in wanted}
    failures -= sum(wrong.sum() for _, wrong in comma.values())
    if failures or file.source.decimal:
        return comma if failures > 0 or file.source.decimal else point
    differs = {c: np.abs(point[c][0] - comma[c][0]) > 0 for c in wanted}
    doubtful = [column for column in wanted if differs[column].any()]
    for column in doubtful:
        if mark := _implied_mark(file.text(column), point[column][0], comma[column][0]):
            return point if mark == "." else comma
    for column in doubtful[:1]:
        at = np.argmax(differs[column])
        purpose = "as '.' or ',' to say which is the decimal mark"
        remedy = file.source.advice("decimal", purpose, "Convert the column to numbers.")
        doubt = f"could be {point[column][0][at]:g} or {comma[column][0][at]:g}. {remedy}"
        file.complain(np.arange(len(file)) == at, column, doubt)
    return point


def _implied_mark(text: pa.Array, point: Floats, comma: Floats) -> str | None:
    """`$1,234` has a decimal point. So has a column that runs from `980` on to `1,020`."""
    marked = np.abs(point - comma) > 0
    if text[int(np.argmax(marked))].as_py().lstrip("-(+")[:1] in "$\u00a3":
        return "."
    bare = np.abs(point[~marked & ~np.isnan(point)])
    if ((bare >= 300) & (bare < 1000)).sum() < 3 or bare.max() >= 1000:
        return None
    for mark, values, other in ((".", point, comma), (",", comma, point)):
        if 1000 <= np.abs(values[marked]).min() < 3000 and np.abs(other[marked]).max() < 100:
            return mark
    return None


def _read(file: Table, column: str, mark: str) -> Reading:
    """Under one decimal mark, which cells that the file stores as numbers do not depend on."""
    cells = file.cells[column]
    is_text = pa.types.is_string(cells.type)
    if mark == "." or not is_text:
        with suppress(pa.ArrowInvalid):
            # The rows to plan are empty, and should not send a whole column the slow way.
            given = pc.if_else(pc.equal(cells, ""), None, cells) if is_text else cells
            return np.asarray(given.cast(pa.float64(), safe=False)), np.zeros(len(file), dtype=bool)
    codes, texts = _coded(cells)
    values = np.array([spellings.number(text, mark) for text in texts], dtype=float)[codes]
    if mark == "," and column in file.typed:
        values = np.where(file.typed[column], _read(file, column, ".")[0], values)
    blank = np.array([text.casefold() in spellings.BLANKS for text in texts], dtype=bool)[codes]
    return values, np.isnan(values) & ~blank
