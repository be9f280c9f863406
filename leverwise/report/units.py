"""Figures with their units, and names with their labels."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from leverwise.tables.panel import EVERYWHERE

NEGLIGIBLE = 1e-9  # anything smaller is what rounding has left of zero
LARGE = {"tn": 1e12, "bn": 1e9, "m": 1e6, "k": 1e3}


def amount(value: float | None, signed: bool = False, symbol: str = "") -> str:
    """Whole units where the amount is large, and three figures where it is small.

    With a currency's `symbol`, a small amount has cents: as "£0.93" or "£88.10".
    """
    if value is None or not math.isfinite(value):
        return "n/a"
    if abs(value) < NEGLIGIBLE:
        return f"{symbol}0"
    places = max(2 - math.floor(math.log10(abs(value))), 0)
    if symbol and places and abs(value) >= 0.01:
        places = 2
    sign = "-" if value < 0 else "+" if signed else ""
    return f"{sign}{symbol}{abs(value):,.{places}f}"


def rounded(value: float | None, signed: bool = False, symbol: str = "") -> str:
    """To three figures, as "£1.80m" or "+71.5k"."""
    if value is None or not math.isfinite(value):
        return "n/a"
    value = float(f"{value:.3g}")
    for suffix, size in LARGE.items():
        if abs(value) >= size:
            return re.sub(r"(?=\d)", symbol, amount(value / size, signed), count=1) + suffix
    return amount(value, signed, symbol)


def percent(value: float | None, signed: bool = False) -> str:
    """A share as "12.3%"; "n/a" if there is none."""
    if value is None or not math.isfinite(value):
        return "n/a"
    return f"{value:{'+' if signed else ''}z.1%}"


@dataclass(frozen=True)
class Units:
    """The currency, whether the outcome is in it, and the user's labels for names."""

    symbol: str = ""  # of the currency; empty if it is not known
    outcome_is_money: bool = False
    labels: dict[str, str] = field(default_factory=dict)
    own_is_money: bool = False  # the outcome before `markets.value` made money of it

    @classmethod
    def of(cls, summary: Mapping[str, Any]) -> Self:
        """From a summary's `display`, if it has one."""
        if not (display := summary.get("display")):
            return cls()
        symbol = ""
        if display["currency"]:
            from babel.numbers import get_currency_symbol

            symbol = get_currency_symbol(display["currency"], locale="en")
            if symbol[-1].isalpha():
                symbol += "\N{NO-BREAK SPACE}"
        own = display.get("own_is_money", False)
        return cls(symbol, display["outcome_is_money"], display["labels"], own)

    @property
    def outcome_symbol(self) -> str:
        return self.symbol if self.outcome_is_money else ""

    @property
    def own_symbol(self) -> str:
        return self.symbol if self.own_is_money else ""

    def money(self, value: float | None, signed: bool = False) -> str:
        return amount(value, signed, self.symbol)

    def outcome(self, value: float | None, signed: bool = False) -> str:
        return amount(value, signed, self.outcome_symbol)

    def rough(self, value: float | None, signed: bool = False) -> str:
        """An amount of the outcome to three figures, for an estimate that is no surer than that."""
        return rounded(value, signed, self.outcome_symbol)

    def own(self, value: float | None, signed: bool = False) -> str:
        """An amount of the outcome in its own unit."""
        return amount(value, signed, self.own_symbol)

    def label(self, name: str) -> str:
        """The user's own for a name. A national buy's city is no city."""
        return self.labels.get(name, "National" if name == EVERYWHERE else name)

    def labelled(self, text: str) -> str:
        """With labels for the names in a sentence, but for those in quotes, which are columns'."""
        if not self.labels:
            return text
        names = "|".join(map(re.escape, sorted(self.labels, key=len, reverse=True)))
        pattern = rf"`[^`]*`|(?<![\w'.])({names})(?![\w'])"
        return re.sub(pattern, lambda found: self.labels.get(found[1], found[0]), text)
