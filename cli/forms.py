"""Flags that settle what a file named on the command line leaves ambiguous."""

from typing import TYPE_CHECKING, Annotated

import typer

from leverwise.errors import InputError

if TYPE_CHECKING:
    from leverwise.config.tables import Argument

Decimal = Annotated[str | None, typer.Option(metavar="MARK", help="The decimal mark: . or ,")]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="The code page, as cp1250.")]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="The workbook's sheet.")]
DateFormat = Annotated[str | None, typer.Option(metavar="FORM", help="As %d/%m/%Y.")]


def named(
    path: str,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
    date_format: str | None = None,
    **more: str | None,
) -> "Argument":
    """The table at `path`, with the settings that its flags gave."""
    from pydantic import ValidationError

    from leverwise.config.tables import Argument

    settings = {"decimal": decimal, "encoding": encoding, "sheet": sheet, **more}
    try:
        return Argument.model_validate({"path": path, "date_format": date_format, **settings})
    except ValidationError as invalid:
        remedies = {
            "path": "The file's name is empty. Name one.",
            "decimal": f"--decimal is {decimal!r}. Give '.' or ','.",
            "encoding": f"--encoding is {encoding!r}, which is unknown. Try utf-8 or cp1252.",
            "separator": "--separator must be one sign, such as ';', or the word tab.",
            "time_zone": "--time-zone is unknown. Write it as Europe/Berlin.",
        }
        keys = (error["loc"] or ["path"] for error in invalid.errors())
        raise InputError(*(remedies[str(key[0])] for key in keys)) from None
