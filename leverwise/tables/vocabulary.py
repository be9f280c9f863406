"""What the words in a column's name suggest, in English and several other languages.

A name is only ever a hint: whatever acts on one also looks at the values. The words are in
`words.toml`.
"""

import re
import tomllib
import unicodedata
from functools import cache
from importlib.resources import files

from leverwise.tables import locales

# Codes of currencies that a header more likely uses as words.
_ALSO_WORDS = {"ARS", "COP", "CRC", "MAD", "PEN", "PHP", "RON", "RUB", "SAR", "TRY"}
_WORDS = tomllib.loads(files(__package__).joinpath("words.toml").read_text(encoding="utf-8"))
_RUN_ON = re.compile(  # as in "tvspend"
    r"(?<=[a-z]{2})(?=(spend|costs?|revenue|sales|impressions|clicks|orders|budget)(?![a-z]))"
)
_SUFFIXES = {"_S": "spend", "_I": "impressions", "_P": "clicks"}  # as Robyn's tables have them
_EVERYTHING = re.compile(
    r"((grand|sub) ?)?(totals?|totale|totaal|all|alle|overall|national|nationwide|global|world"
    r"(wide)?|gesamt|summe|sum|tous|toutes|todos|todas)( .*)?|.* total"
)


@cache
def words(name: str) -> tuple[str, ...]:
    """A name's words in lower case, without accents. `liftStartDate` has three."""
    for suffix, word in _SUFFIXES.items():
        name = re.sub(f"{suffix}$", f" {word}", name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).replace("/", " per ").replace("%", " pct ")
    spaced = re.sub(r"(?i)(?<=last)[ _](?=year)", "", spaced)
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    plain = unicodedata.normalize("NFC", re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", letters))
    return tuple(re.findall(r"[^\W\d_]+|\d+", _RUN_ON.sub(" ", plain)))


def says(name: str, *kinds: str) -> bool:
    """Whether any word of `name` is of one of the `kinds`."""
    every = (*words(name), "".join(words(name)))  # "YouTube" is one word
    return any(map(pattern("columns", kinds).fullmatch, every))


@cache
def pattern(section: str, kinds: tuple[str, ...]) -> re.Pattern[str]:
    """Any word of these `kinds`, in that `section` of the vocabulary."""
    return re.compile("|".join(word for kind in kinds for word in _WORDS[section][kind].split()))


def means_everything(name: str) -> bool:
    """As "Total", "All devices" or "National"."""
    return bool(_EVERYTHING.fullmatch(" ".join(words(name))))


def means_everywhere(city: str) -> bool:
    """That, or a blank."""
    return not city or means_everything(city)


def currencies_named(name: str) -> set[str]:
    """The codes of the currencies that a column's name gives, by code or by sign."""
    codes = {word.upper() for word in words(name)} & locales.currency_codes() - _ALSO_WORDS
    return codes or {code for sign, code in locales.SIGNS.items() if sign in name}
