"""Money that cannot be added up as it stands: several currencies, and national buys."""

import re
from dataclasses import replace

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from leverwise.config.tables import Layout, Markets
from leverwise.errors import InputError, listing
from leverwise.tables import columns, spellings
from leverwise.tables.panel import Schema, shares_of, sizes_of
from leverwise.tables.shapes.rows import Rows
from leverwise.tables.table import Table, text_of
from leverwise.tables.vocabulary import CURRENCIES

_SIGNS = {"$": "USD", "US$": "USD", "\u20ac": "EUR", "\u00a3": "GBP", "\u00a5": "JPY"}


def converted(table: Table, rows: Rows, layout: Layout, spec: Markets) -> Rows:
    """The rows in one currency, by `markets.rates`."""
    if not layout.currency or not spec.rates:
        return rows
    codes = pd.Series(columns.names(table, layout.currency, needed=False).astype(object))
    rate = codes.str.upper().map({code.upper(): rate for code, rate in spec.rates.items()})
    money = rows.spends + [c for c in ("value",) if c in rows.frame]
    money += ["outcome"] if spec.outcome_is_money and "outcome" in rows.frame else []
    unpriced = rate.isna() & rows.frame[money].fillna(0).any(axis=1)
    table.complain(
        unpriced.to_numpy(), layout.currency, lambda _: "has no rate. Add it to `markets.rates`."
    )
    amounts = {column: rows.frame[column] * rate.fillna(1.0) for column in money}
    return replace(rows, frame=rows.frame.assign(**amounts))


def currencies_in(table: Table, amounts: list[str]) -> dict[str, str]:
    """Each currency that a table shows, in any column or beside its `amounts`, and where."""
    found: dict[str, str] = {}
    for part in table.parts:
        for header, cells in zip(part.header, part.grid.columns):
            if len(part.kept) and str(cells[part.kept[0]].as_py()).strip().upper() in CURRENCIES:
                codes = set(pc.utf8_upper(text_of(cells.take(part.kept)).unique()).to_pylist())
                if len(codes & CURRENCIES) > 0.5 * len(codes - {"", "--"}):
                    found |= dict.fromkeys(sorted(codes & CURRENCIES), header)
        for name in amounts:
            signs = set(re.findall(r"[A-Z]+", name.upper())) & {"USD", "EUR", "GBP", "JPY", "CHF"}
            if pa.types.is_string((cells := part.cells(name)).type):
                marks = pc.replace_substring_regex(cells, r"[\d.,\s()+-]", "").unique()
                signs = signs.union(*(spellings.currencies(m or "") for m in marks.to_pylist()))
            for sign in sorted(signs):
                if sign not in _SIGNS or not found or set(found) <= set(_SIGNS.values()):
                    found.setdefault(_SIGNS.get(sign, sign), name)
    return found


def judge_currencies(found: dict[str, str], spec: Markets, warnings: list[str]) -> None:
    """Several currencies stop a configuration that names their column, and warn any other."""
    if len(found) < 2 or spec.rates:
        return
    message = (
        f"The money is in several currencies ({listing(sorted(found), 8)}; see the column "
        f"{listing(map(repr, dict.fromkeys(found.values())), 3)}), which cannot be added up. "
        "Convert it, or name a `currency` column and give each one's worth in `markets.rates`."
    )
    if any(layout.currency for layout in (spec, *spec.join)):
        raise InputError(message)
    warnings.append(message)


def shared_out(history: pd.DataFrame, schema: Schema, name: str) -> pd.DataFrame:
    """Each national buy's one figure, divided among its period's cities by their size."""
    history, shares = history.copy(), shares_of(history, sizes_of(history))
    for lever, column in zip(schema.levers, schema.spend_columns):
        if lever in schema.national:
            ends = history.groupby("week")[column].agg(["min", "max"])
            if len(odd := ends[ends["max"] - ends["min"] > 1e-9 * ends["max"].abs()]):
                low, high = odd.iloc[0]
                raise InputError(
                    f"{name}: {lever!r} is a national buy, but in "
                    f"{schema.calendar.phrase(odd.index[0])} it runs from {low:,.15g} to "
                    f"{high:,.15g}. Give every city's row the whole figure, or take it out of "
                    "`markets.national`."
                )
            history[column] *= shares
    return history
