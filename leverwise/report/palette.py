"""The colours of pages and charts. A page shows each chart's colour as its theme has it."""

from typing import NamedTuple


class Colour(NamedTuple):
    """Charts are made in the `light` one."""

    light: str
    dark: str


PALETTE = {
    "paper": Colour("#ffffff", "#171c25"),
    "ink": Colour("#1b2330", "#e8ecf2"),
    "soft": Colour("#5a6575", "#a9b3c2"),
    "rule": Colour("#e3e7ed", "#2e3745"),
    "plan": Colour("#2456d6", "#8aadff"),
    "pale": Colour("#b4c6f2", "#3a528c"),
    "up": Colour("#0a7360", "#4cc9ae"),
    "down": Colour("#a84a08", "#f5a35c"),
    "test": Colour("#9a3a96", "#dd8fd9"),
    "olive": Colour("#8a7500", "#d6c34f"),
}
