"""Money that cannot be added up as it stands: several currencies, and national buys."""

import re
from dataclasses import replace

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from leverwise.config.tables import Layout, Markets
from leverwise.errors import InputError, listing
from leverwise.tables import columns, spellings
from leverwise.tables.panel import EVERYWHERE, Schema, shares_of, sizes_of
from leverwise.tables.shapes.rows import Rows
from leverwise.tables.table import Table, text_of
from leverwise.tables.vocabulary import CURRENCIES, means_everything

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
    )
    example = ", ".join(f"{code}: {'...' if i else 1}" for i, code in enumerate(sorted(found)[:8]))
    rates = f"each one's worth in the plan's currency, as `markets.rates: {{{example}}}`."
    if any(layout.currency for layout in (spec, *spec.join)):
        raise InputError(f"{message}Give {rates}")
    warnings.append(f"{message}Convert it, or name a `currency` column and give {rates}")


def national_apart(table: Table, rows: Rows) -> list[tuple[Table, Rows]]:
    """Channels that have rows only under a city such as "National" are a table of their own."""
    frame = rows.frame
    if "channel" not in frame or frame["city"].nunique() < 2:
        return [(table, rows)]
    everywhere = frame["city"].isin([*filter(means_everything, frame["city"].dropna().unique())])
    local = frame["channel"][~everywhere & (frame["spend_any"].fillna(0) != 0)]
    bought = (everywhere & ~frame["channel"].isin(local.unique())).to_numpy()
    if not bought.any() or local.empty:
        return [(table, rows)]
    if "outcome" in frame and frame["outcome"][bought].fillna(0).any():
        table.findings.warnings.append(
            f"{table.name}: the outcome on the rows of {frame['city'][bought].iloc[0]!r} belongs "
            "to no one city, and is left out."
        )
    kept = [c for c in frame if c in ("week", "channel", "spend_any") or c.startswith("part_")]
    buys = frame.loc[bought, kept].assign(city=EVERYWHERE).reset_index(drop=True)
    return [
        (table.where(~bought), replace(rows, frame=frame[~bought].reset_index(drop=True))),
        (table.where(bought), replace(rows, frame=buys, by_city=False)),
    ]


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
