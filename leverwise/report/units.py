"""Figures with their units, and names with their labels."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self


def amount(value: float | None, signed: bool = False) -> str:
    """Whole units where the amount is large, and three figures where it is small."""
    if value is None or not math.isfinite(value):
        return "n/a"
    places = min(max(2 - math.floor(math.log10(abs(value))), 0), 15) if value else 0
    return f"{value:{'+' if signed and value else ''}z,.{places}f}"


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

    def money(self, value: float | None, signed: bool = False) -> str:
        return re.sub(r"(?=\d)", self.symbol, amount(value, signed), count=1)

    def outcome(self, value: float | None, signed: bool = False) -> str:
        return self.money(value, signed) if self.outcome_is_money else amount(value, signed)

    def own(self, value: float | None, signed: bool = False) -> str:
        """An amount of the outcome in its own unit."""
        return self.money(value, signed) if self.own_is_money else amount(value, signed)

    def label(self, name: str) -> str:
        return self.labels.get(name, name)

    def labelled(self, text: str) -> str:
        """With labels for the names in a sentence, but for those in quotes, which are columns'."""
        if not self.labels:
            return text
        names = "|".join(map(re.escape, sorted(self.labels, key=len, reverse=True)))
        pattern = rf"`[^`]*`|(?<![\w'.])({names})(?![\w'])"
        return re.sub(pattern, lambda found: self.labels.get(found[1], found[0]), text)
