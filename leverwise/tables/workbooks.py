"""The cells of an xlsx workbook, with its errors and its formulas that have no stored value."""

import io
import re
import zipfile
from collections.abc import Iterator
from datetime import date
from typing import Any
from xml.etree import ElementTree

from leverwise.errors import InputError, suggest

UNCALCULATED = "=(no stored value)"
_SUSPECT = re.compile(rb"""t=["']e["']|<(\w+:)?f[ >/]""")


def sheets(
    raw: bytes, name: str, sheet: str | None, max_bytes: int
) -> Iterator[tuple[str, list[list[Any]]]]:
    """Each sheet's name for messages, and its columns."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        if sum(entry.file_size for entry in archive.infolist()) > max_bytes:
            raise InputError(f"{name} unpacks to over the limit of 500 MB. Save it as CSV.")
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        titles = workbook.sheet_names
        members = _members(archive)
        if sheet is not None and sheet not in titles:
            raise InputError(f"{name} has no sheet {sheet!r}. {suggest(sheet, titles)}")
        for title in titles if sheet is None else [sheet]:
            rows = workbook.get_sheet_by_name(title).to_python(skip_empty_area=False)
            columns = [list(column) for column in zip(*rows)]
            # Calamine gives these cells as blanks, and a blank can mean "no limit".
            for row, column, text in _failures(archive.read(members[title])) if members else ():
                if row < len(rows) and column < len(columns):
                    columns[column][row] = text
            yield f"{name} (sheet {title!r})" if len(titles) > 1 else name, columns
    except (zipfile.BadZipFile, CalamineError, ElementTree.ParseError, KeyError) as error:
        raise InputError(f"{name} is not a whole xlsx workbook ({error}). Save it again.") from None


def titles(raw: bytes) -> list[str]:
    """The sheets' names; none if the file is broken, which reading it then reports."""
    try:
        return list(_members(zipfile.ZipFile(io.BytesIO(raw))))
    except (zipfile.BadZipFile, ElementTree.ParseError, KeyError):
        return []


def cell_text(cell: object) -> str:
    """A typed cell as a CSV would have it, with dates in ISO form."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return cell.isoformat() if isinstance(cell, date) else str(cell)


def _members(archive: zipfile.ZipFile) -> dict[str, str]:
    """The archive's file for each sheet; none in the other formats that Calamine opens."""
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    return {
        sheet.attrib["name"]: "xl/" + targets[link].removeprefix("/").removeprefix("xl/")
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet")
        for key, link in sheet.attrib.items()
        if key.endswith("}id")
    }


def _failures(xml: bytes) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of each cell that holds an error, or only a formula."""
    if not _SUSPECT.search(xml):
        return
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789")
            place = sum((ord(c) - 64) * 26**i for i, c in enumerate(reversed(letters)))
            column = place - 1 if letters else column + 1
            stored = cell.findtext("{*}v")
            empty_text = cell.get("t") == "str" and stored is not None
            if cell.get("t") == "e":
                yield row, column, stored or "#VALUE!"
            elif cell.find("{*}f") is not None and not stored and not empty_text:
                yield row, column, UNCALCULATED
        element.clear()
