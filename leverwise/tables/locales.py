"""Names of months and of currencies, from the Unicode locale data that Babel carries."""

import re
from functools import cache

from babel.core import get_global
from babel.dates import get_month_names
from babel.numbers import get_currency_symbol, get_territory_currencies

LOCALES = ["en_US", "de_DE", "fr_FR", "es_ES", "pt_BR", "it_IT", "nl_NL", "sv_SE", "pl_PL", "cs_CZ"]
SIGNS = {"$": "USD", "US$": "USD", "\u20ac": "EUR", "\u00a3": "GBP", "\u00a5": "JPY"}
# In a table of marketing, these codes far more often mean something else: `TOP 10`, `TTD spend`.
RATHER_WORDS = frozenset(["ALL", "BAM", "BOB", "CUP", "GEL", "MOP", "SOS", "SSP", "TOP", "TTD"])
WITHDRAWN_SINCE = 2015  # a currency that went before this is in nobody's history


@cache
def months() -> dict[str, int]:
    """The number of each month, by its name or its abbreviation."""
    names = {
        name: number
        for locale in LOCALES
        for width in ("wide", "abbreviated")
        for context in ("format", "stand-alone")
        for number, name in get_month_names(width, context, locale).items()
    }
    return names | {"Mrz": 3}  # as Windows, and so Excel, shortens März


@cache
def currency_codes() -> frozenset[str]:
    """The ISO 4217 codes of legal tender, and RMB, as the yuan is often written."""
    codes = frozenset(
        code
        for currencies in get_global("territory_currencies").values()
        for code, _, withdrawn, is_tender in currencies
        if is_tender and (withdrawn is None or withdrawn[0] >= WITHDRAWN_SINCE)
    )
    return codes - RATHER_WORDS | {"RMB"}


def signs_of(code: str) -> set[str]:
    """What stands for a currency beside an amount, as `CA$` for CAD."""
    return {get_currency_symbol(code, locale) for locale in LOCALES}


@cache
def currency_marks() -> re.Pattern[str]:
    """Any code or sign of a currency that may stand beside an amount."""
    own = (get_currency_symbol(get_territory_currencies(loc[3:])[0], loc) for loc in LOCALES)
    marks = "|".join(map(re.escape, sorted({*own, *currency_codes()})))
    return re.compile(rf"[A-Z]{{0,2}}\$|[\u00a2-\u00a5\u20a0-\u20bf]|{marks}")
