"""`init`: a first configuration, with the reason for each column's role."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from leverwise.cli import terminal
from leverwise.cli.forms import DateFormat, Decimal, Encoding, Sheet, named
from leverwise.errors import InputError, listing

if TYPE_CHECKING:
    from leverwise.guessing.choices import Question
    from leverwise.guessing.draft import Draft

HOLDS = {
    "history": "history",
    "readouts": "finished tests",
    "experiments": "experiments' unit rows",
    "limits": "limits",
    "not used": "nothing that the plan needs",
}
NOT_WRITTEN = (
    "Nothing was written. Mend the table, and run `init` again. Roles have flags, and so have "
    "--decimal, --date-format and --blank-spend-is-zero. For any other setting, pass --unchecked "
    "and make it in the file."
)
OBSERVATIONAL = "There are no tests, so returns will be correlations in history."


def _column(text: str, metavar: str = "COLUMN") -> Any:
    return typer.Option(metavar=metavar, help=text)


def init(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="History; any tests, units and limits.")
    ],
    out: Annotated[Path, _column("Where to write.", "FILE")] = Path("leverwise.yaml"),
    week: Annotated[str | None, _column("The dates or week numbers.")] = None,
    city: Annotated[str | None, _column("What has its own budget, or none.")] = None,
    outcome: Annotated[str | None, _column("What to maximise.")] = None,
    levers: Annotated[str | None, _column("The columns of money, or the channels.", "A,B")] = None,
    context: Annotated[str | None, _column("What is known beforehand, or none.", "A,B")] = None,
    channel: Annotated[str | None, _column("What names each row's lever, or none.")] = None,
    spend: Annotated[str | None, _column("The money, beside --channel.")] = None,
    campaign: Annotated[str | None, _column("What names each row's campaign, or none.")] = None,
    reported: Annotated[
        str | None, _column("What platforms say it earned, or none.", "A,B")
    ] = None,
    value: Annotated[str | None, _column("What one unit of outcome is worth, or none.")] = None,
    through: Annotated[str | None, _column("Steps on the way, or none.", "A,B")] = None,
    other_outcomes: Annotated[
        str | None, _column("Results that count too, or none.", "A,B")
    ] = None,
    country: Annotated[str | None, _column("An ISO code, a column of them, or none.", "GB")] = None,
    allow_observational: Annotated[
        bool, typer.Option("--allow-observational", help="Plan on correlations, without tests.")
    ] = False,
    blank_spend_is_zero: Annotated[
        bool, typer.Option("--blank-spend-is-zero", help="A blank in spend means none was spent.")
    ] = False,
    unchecked: Annotated[
        bool, typer.Option("--unchecked", help="Write it even if `check` would refuse it.")
    ] = False,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    date_format: DateFormat = None,
    separator: Annotated[str | None, _column("Between cells, as ; or tab.", "SIGN")] = None,
    time_zone: Annotated[str | None, _column("Yours, as Europe/Berlin.", "ZONE")] = None,
) -> None:
    """Work out each column's role, and write a configuration."""
    from leverwise.guessing.choices import Choices
    from leverwise.guessing.draft import draft
    from leverwise.guessing.trial import problems, refine
    from leverwise.guessing.writing import configuration_text, offer
    from leverwise.runtime import storage

    if out.exists():
        raise InputError(f"{out} exists, and is never overwritten. Move it, or choose --out.")
    single = {"week": week, "city": city, "outcome": outcome}
    single |= {"channel": channel, "spend": spend, "value": value, "campaign": campaign}
    single |= {"country": country}
    given = {key: [name] for key, name in single.items() if name}
    several = {"levers": levers, "context": context, "reported": reported}
    several |= {"through": through, "other-outcomes": other_outcomes}
    given |= {key: _split(text) for key, text in several.items() if text}
    if blank_spend_is_zero:
        given["blank_spend_is_zero"] = []
    asking = sys.stdin is not None and sys.stdin.isatty() and sys.stdout.isatty()
    sources = [
        named(path, decimal, encoding, sheet, date_format, separator=separator, time_zone=time_zone)
        for path in _with_units(files)
    ]
    found = draft(sources, Choices(given, _ask if asking else None))
    refine(found)
    tested = "readouts" in found.content or "experiments" in found.content
    terminal.show(*_explained(found))
    faults = () if unchecked else problems(found)
    if faults and not found.choices.open:
        raise InputError(*faults, NOT_WRITTEN)
    terminal.show(*(f"`check` may stop here too: {fault}" for fault in faults[:3]))
    if asking and not tested and not allow_observational:
        allow_observational = typer.confirm(f"{OBSERVATIONAL} Move money on them?", err=True)
    found.content["gate"] = {"allow_observational": allow_observational}

    def relative(path: str) -> str:
        return path if storage.is_remote(path) else os.path.relpath(path, out.parent)

    storage.write(str(out), configuration_text(found, relative).encode())
    if not tested and not allow_observational:
        terminal.show(
            f"{OBSERVATIONAL} Plans are held at the reference until you set "
            "`allow_observational: true`."
        )
    terminal.show(*map(offer, found.choices.offered))
    for question in found.choices.open.values():
        terminal.show(f"Open: `{question.key}`. {question.text} {listing(question.options, 12)}.")
    first = "Fill in what is open" if found.choices.open else "Correct any role there"
    terminal.show(f"Wrote {out}. {first}, then run: leverwise check {out}")


def _split(names: str) -> list[str]:
    """At commas, except within double quotes."""
    import csv

    return [
        name.strip() for name in next(csv.reader([names], skipinitialspace=True)) if name.strip()
    ]


def _with_units(paths: list[str]) -> list[str]:
    """A file called `experiments` beside a lone table belongs to it."""
    from leverwise.runtime import storage
    from leverwise.tables.files import SUFFIXES

    paths = list({storage.absolute(path): path for path in paths}.values())
    if paths[1:] or Path(paths[0]).stem == "experiments" or not storage.exists(paths[0]):
        return paths
    beside = map(Path, storage.children(storage.absolute(paths[0]).rpartition("/")[0]))
    names = [file.name for file in beside if file.stem == "experiments" and file.suffix in SUFFIXES]
    return paths + ["".join(paths[0].rpartition("/")[:2]) + name for name in names[:1]]


def _ask(question: "Question") -> list[str]:
    numbers = {str(i): option for i, option in enumerate(question.options, start=1)}
    default = ",".join(number for number, option in numbers.items() if option in question.likely)
    terminal.say(question.text, *(f"  {number}  {option}" for number, option in numbers.items()))
    while True:
        prompt = "Their numbers, with commas" if question.several else "Its number"
        answer = _split(typer.prompt(prompt, default, err=True))
        chosen = list(dict.fromkeys(numbers.get(word, word) for word in answer))
        if chosen and set(chosen) <= set(question.options) and (question.several or not chosen[1:]):
            return chosen
        terminal.say(f"Choose from 1 to {len(numbers)}.")


def _explained(found: "Draft") -> list[str]:
    """Each table's columns. Those with one role for one reason share a line."""
    lines = []
    for survey, holds in found.tables:
        alike: dict[tuple[str, str], list[str]] = {}
        for column in survey.codes:
            alike.setdefault(survey.roles[column], []).append(column)
        names = listing(dict.fromkeys(body.grid.name for body in survey.table.bodies))
        one = holds == "history" and survey is found.tables[0][0] and "city" not in survey.layout
        lines.append(f"{names}: {HOLDS[holds]}{' of one market' if one else ''}")
        for (role, why), columns in sorted(alike.items(), key=lambda item: _rank(item[0][0])):
            lines += terminal.hanging(f"  {role:<12}", f"{', '.join(columns)}  ({why})")
        lines.append("")
    return lines + found.remarks


def _rank(role: str) -> int:
    order = [
        "outcome",
        "outcome too",
        "step",
        "value",
        "spend",
        "lever",
        "reported",
        "lever?",
        "context",
        "left out",
    ]
    return order.index(role) if role in order else -1
