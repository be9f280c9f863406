"""The ways people write names, numbers, flags and dates. Pure functions of one cell's text."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta
from difflib import get_close_matches
from functools import cache

from leverwise.tables import locales

BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "nat", "\\n"}
# What exports and accounting formats write for nothing.
NOTHING = re.compile(r"[$\u20ac\u00a3]?\s*(--?|[\u2013\u2014])\s*[\u20ac]?")
# A spreadsheet's failures, and a formula whose value was never stored.
ERROR = re.compile(r"#(N/A|NV|[A-Z][A-Z/0_]+[!?]|#+)|Err:\d+|=.*", re.DOTALL)
FLAGS = {
    **dict.fromkeys(("yes", "y", "true", "t", "on", "treated", "treatment"), "1"),
    **dict.fromkeys(("no", "n", "false", "f", "off", "control"), "0"),
}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_UNITS = dict.fromkeys(map(ord, "年月日년월일"), " ")  # year, month and day
_GROUPING = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_NUMBER = {
    mark: re.compile(
        rf"(?:[1-9]\d{{0,2}}(?:[{group}]\d\d)*(?:[{group}]\d{{3}})+|\d+|(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_TIME = re.compile(
    r"[T\s,]+\d\d?:\d\d(:\d\d(\.\d+)?)?\s*([AP]M)?\s*(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)?$", re.IGNORECASE
)
_TIME_FORM = re.compile(r"[T\s,]+%[HI]:%M(:%S(\.%f)?)?\s*(%p)?\s*(Z|UTC|GMT|%[zZ])?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_WEEK_OF = re.compile(r"^(w/?c|week (of|commencing|starting|beginning))\W*", re.IGNORECASE)
_WEEK = r"(?:week|wk|w|[ck]w|woche|semaine|semana|sem|s)[ ._-]*(\d\d?)"
_ISO_WEEK = re.compile(rf"(\d{{4}})[ ,_/-]*{_WEEK}|{_WEEK}[ ,._/-]+(\d{{4}})", re.IGNORECASE)
_UNAMBIGUOUS = ("%Y %m %d", "%Y %b %d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y")
DATE_ORDERS = {
    "%d/%m/%Y": ("%d %m %Y", "%d %m %y"),
    "%m/%d/%Y": ("%m %d %Y", "%m %d %y"),
    "%y/%m/%d": ("%y %m %d",),
}


def tidy(name: str) -> str:
    """A name without stray spaces, in one Unicode form."""
    with suppress(UnicodeError):  # "ZÃ¼rich" has been through a program that took UTF-8 for cp1252
        name = name.encode("cp1252").decode()
    visible = name.replace("\u200b", "").replace("\ufeff", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def fold(name: str) -> str:
    """What two spellings of one name have in common."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def skeleton(name: str) -> str:
    """Without accents, spaces or punctuation: what a slip of the hand leaves the same."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", fold(name))))


def misspelling_of(name: str, others: Iterable[str]) -> str | None:
    """Which of the `others` is meant, if `name` is a slip. Numbered names are meant to be alike."""
    digits = re.findall(r"\d+", name)
    options = {skeleton(other): other for other in others if re.findall(r"\d+", other) == digits}
    letters = skeleton(name)
    near = get_close_matches(letters, options, n=1, cutoff=0.65)
    near += [option for option in options if sorted(option) == sorted(letters)]
    return options[near[0]] if near else None


def fold_header(name: str) -> str:
    """Likewise for a column, in whose name an underscore is a space."""
    return fold(name.replace("_", " "))


def number(text: str, mark: str) -> float | None:
    """The value of `text` where `mark` is the decimal mark; None if it is not a number."""
    if not _NUMBER[mark].fullmatch(text):
        text = _GROUPING.sub("", text.translate(_FULL_WIDTH))
        text = locales.currency_marks().sub("", text).strip()
        text = text.replace("\u2212", "-").replace("\u2013", "-").removeprefix("'")
    scale = 1.0
    if text.endswith("%"):
        text = text[:-1].strip()
        scale = 100.0
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1]
        scale = -scale
    elif text.startswith("-") or text.endswith("-"):
        text = text[1:] if text.startswith("-") else text[:-1]
        scale = -scale
    text = text.strip().removeprefix("+")
    if not _NUMBER[mark].fullmatch(text):
        return None
    return float(text.replace("," if mark == "." else ".", "").replace(",", ".")) / scale


def day(text: str, order: str) -> date | None:
    """The date in `text`. `order`, a key of `DATE_ORDERS`, is used where the text needs one."""
    text = _WEEKDAY.sub("", _WEEK_OF.sub("", _TIME.sub("", text))).translate(_UNITS)
    if monday := iso_week(text):
        return monday
    if re.fullmatch(r"[2-7]\d{4}(\.0*)?", text):  # a spreadsheet's count of days
        return date(1899, 12, 30) + timedelta(int(float(text)))
    if re.fullmatch(r"\d{8}|\d{4}-?W\d\d(-?\d)?", text):
        try:
            return date.fromisoformat(text)
        except ValueError:
            return None
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b", "", text)
    return _first_reading(text, (*_UNAMBIGUOUS, *DATE_ORDERS[order]))


def iso_week(text: str) -> date | None:
    """The Monday of 2025-W14, `KW 14/2025` or `Week 14, 2025`."""
    found = _ISO_WEEK.fullmatch(text.strip())
    if not found:
        return None
    year, week = (found[1], found[2]) if found[1] else (found[4], found[3])
    try:
        return date.fromisocalendar(int(year), int(week), 1)
    except ValueError:
        return None


def _first_reading(text: str, forms: tuple[str, ...]) -> date | None:
    """By the first of the `forms` that fits the text's numbers and its month's name, `%b`.

    `strptime` keeps only five forms compiled, so those of another shape are never tried.
    """
    parts = [part for part in re.findall(r"[^\W\d_]+|\d+", text) if part != "de"]
    is_name = [not part.isdigit() for part in parts]
    numbers = " ".join(part if part.isdigit() else _month_number(part) for part in parts)
    alike = (form for form in forms if [code == "%b" for code in form.split()] == is_name)
    days = (formatted_day(numbers, form.replace("%b", "%m")) for form in alike)
    return next(filter(None, days), None)


@cache
def _month_number(name: str) -> str:
    """As digits; or "?" if `name` is no month's."""
    named = (number for own, number in locales.months().items() if skeleton(own) == skeleton(name))
    return str(next(named, "?"))


def month(text: str) -> date | None:
    """The first day of a month written without a day: 2025-03, 03/2025, Mar 2025, 2025M03."""
    text = re.sub(r"(?<=\d)M(?=\d)", " ", text.translate(_UNITS))
    return _first_reading(text, ("%Y %m", "%m %Y", "%Y %b", "%b %Y", "%b %y"))


def currencies(text: str) -> set[str]:
    """The currency signs and codes in an amount."""
    return set(locales.currency_marks().findall(text)) if text else set()


def formatted_day(text: str, form: str) -> date | None:
    """The date in `text` by a `strptime` form, if it is of a year that a history could have."""
    try:
        found = datetime.strptime(_TIME.sub("", text), _TIME_FORM.sub("", form)).date()
    except (ValueError, re.error):
        return None
    return found if 1900 <= found.year <= 2200 else None
