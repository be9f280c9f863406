"""A small panel with known figures, and ways to reshape it and read it back."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from leverwise.errors import InputError
from tests.support.worlds import invoke

CITIES = ["Ayr", "Bude", "Cork"]
LEVERS = ["radio", "search"]
MARKETS = {"path": "markets.csv", "outcome": "sales", "levers": LEVERS}


def panel(weeks=24, cities=CITIES, freq="7D", start="2024-01-01", seed=0):
    """`week, city, radio, search, sales`, in whole units so that sums are exact."""
    rng, dates = np.random.default_rng(seed), pd.date_range(start, periods=weeks, freq=freq)
    rows = pd.MultiIndex.from_product([dates, cities], names=["week", "city"]).to_frame(index=False)
    size = np.tile(1 + np.arange(len(cities)), weeks)
    radio, search = (size * rng.integers(600, 1400, (2, len(rows)))).astype(float)
    sales = 30_000 * size + 2 * radio + 4 * search + rng.integers(-2000, 2000, len(rows))
    return rows.assign(radio=radio, search=search, sales=sales)


def by_channel(rows):
    """A row for each channel, with the outcome repeated on each."""
    return rows.melt([c for c in rows if c not in LEVERS], LEVERS, "channel", "spend")


def totals(rows):
    return rows[["sales", *LEVERS]].sum().to_dict()


def save(files):
    """Into the working folder."""
    for name, rows in files.items():
        rows.to_csv(name, index=False)


def checked(rows=None, markets=None, files=None, **sections):
    """What `check --json` prints, for tables written into the working folder."""
    save(({} if rows is None else {"markets.csv": rows}) | (files or {}))
    config = {"markets": MARKETS | (markets or {}), **sections}
    Path("leverwise.yaml").write_text(yaml.safe_dump(config))
    return check()


def check():
    return json.loads(invoke("check", "leverwise.yaml", "--json"))


def refused(*arguments, **options):
    """The problems that `checked` raises."""
    with pytest.raises(InputError) as raised:
        checked(*arguments, **options)
    return raised.value.problems


def warned(found, words):
    return any(words in warning for warning in found["warnings"])
