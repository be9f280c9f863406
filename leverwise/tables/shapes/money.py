"""Money that cannot be added up as it stands: several currencies, and national buys."""

import re
from dataclasses import replace

import pandas as pd
import pyarrow.compute as pc

from leverwise.config.tables import Layout, Markets
from leverwise.errors import InputError, listing
from leverwise.tables import columns, spellings
from leverwise.tables.files import text_of
from leverwise.tables.locales import SIGNS, currency_codes, signs_of
from leverwise.tables.panel import EVERYWHERE, Schema, shares_of, sizes_of
from leverwise.tables.shapes.rows import Rows
from leverwise.tables.table import Findings, Table
from leverwise.tables.vocabulary import currencies_named, means_everything, says, words

NO_RATE = "has no rate. Add it to `markets.rates`."
_SCALES = {
    "thousands": r"\bk\s?([$\u20ac\u00a3]|eur|usd|gbp)|[$\u20ac\u00a3]\s?k\b|\(k\)|_k$"
    r"|\bteur\b|\b000s?\b|thousands",
    "millions": r"[$\u20ac\u00a3]\s?m\b|\bm[\u20ac\u00a3]|millions|\bmio\b",
    "cents": r"(\b|_)cents\b",
    "micros": r"micros\b",
}


def converted(
    table: Table, rows: Rows, layout: Layout, spec: Markets, headers: dict[str, str]
) -> Rows:
    """The rows in one currency, by `markets.rates`.

    Args:
        table: The cells of the rows.
        rows: Those of one table.
        layout: It may name a column of currencies, for the amounts whose header names none.
        spec: It has the rates.
        headers: The table's column for each internal one.
    """
    if not spec.rates:
        return rows
    rates = {code.upper(): rate for code, rate in spec.rates.items()}
    money = [*rows.spends, *rows.frame.filter(like="value")]
    if spec.outcome_is_money:
        money += [*rows.frame.filter(like="outcome")]
    if spec.outcome_is_money if layout.reported_is_money is None else layout.reported_is_money:
        money += [*rows.frame.filter(["reported"])]
    frame = rows.frame.copy()
    of_rows = columns.names(table, layout.currency or "", needed=False).rename_categories(str.upper)
    for column in money:
        # A platform reports in the currency that it bills in.
        header = headers[rows.spends[0] if column == "reported" and rows.spends else column]
        named = sorted(currencies_named(header))
        # A bare "$" says less than the row's own code.
        if named and (not layout.currency or named[0] in header.upper()):
            finding = f"{table.name}, column {headers[column]!r}: {named[0]}"
            if named[0] not in rates:
                raise InputError(f"{finding} {NO_RATE}")
            table.findings.notes.append(f"{finding} is converted at {rates[named[0]]:g}.")
            codes = pd.Categorical(named[:1]).repeat(len(frame))
        else:
            codes = of_rows
        rate = pd.Series(codes.map(rates.get, "ignore"), dtype=float)
        unpriced = rate.isna() & (frame[column].fillna(0) != 0)
        table.complain(unpriced, layout.currency or "", lambda _: NO_RATE)
        frame[column] *= rate.fillna(1.0)
        if column in rows.spends and "campaign" in frame:
            frame["currency"] = codes
    return replace(rows, frame=frame)


def currencies_in(
    table: Table, amounts: list[str], outcome: str | None, column: str | None
) -> dict[str, str]:
    """Each currency that a table shows, in any column or beside its `amounts`, and where.

    Where the configuration names their `column`, any other is of other amounts.
    A row's own does not matter if the headers name one for all, the `outcome`'s included.
    """
    found: dict[str, str] = {}
    is_stated = stated_currency([*amounts, *filter(None, [outcome])])
    for file in () if is_stated else table.by_file():
        grid, headers, _ = table.bodies[file.files[0]]
        rows = file.rows - 1
        for header, cells in zip(headers, grid.columns):
            # The first cell spares a search of every column of figures.
            is_open = spellings.fold_header(column or header) == spellings.fold_header(header)
            if (
                is_open
                and header not in table.keys
                and not re.search(r"\d", str(cells[rows[0]].as_py()))
            ):
                texts = text_of(cells.take(rows).unique()).to_pylist()
                found |= dict.fromkeys(currency_column(header, texts), header)
    for name in amounts:
        marks = pc.utf8_trim(table.text(name), "0123456789.,()+- ").unique().to_pylist()
        for sign in sorted(currencies_named(name).union(*map(spellings.currencies, marks))):
            # Beside a column that says CAD, neither "$" nor "CA$" is a second currency.
            is_known = any(sign in signs_of(code) for code in found)
            if not is_known and (sign not in SIGNS or set(found) <= set(SIGNS.values())):
                found.setdefault(SIGNS.get(sign, sign), name)
    return found


def currency_column(header: str, texts: list[str]) -> list[str]:
    """The currencies among a column's `texts`, if its name or most of them say that it has any."""
    values = {SIGNS.get(text, text.upper()) for text in texts} - {"", "-", "--"}
    codes = values if says(header, "currency") else values & currency_codes()
    return sorted(codes) if len(codes) > 0.7 * len(values) else []


def stated_currency(amounts: list[str]) -> bool:
    """Whether every header names one and the same, so that a row's own no longer matters."""
    named = [currencies_named(name) for name in amounts]
    return bool(named) and all(len(codes) == 1 and codes == named[0] for codes in named)


def scale_in(header: str) -> str:
    """The multiple that a header names, such as "thousands" for `Spend ($k)`; else ""."""
    return next((s for s, sign in _SCALES.items() if re.search(sign, header, re.IGNORECASE)), "")


def judge_scales(amounts: list[str], findings: Findings) -> list[str]:
    """Warn of spend whose headers say that it is scaled. Returns those to divide by a million.

    Ad platforms' interfaces give micros. They are left as they are only if all spend is in them.
    """
    scales = {name: scale_in(name) for name in amounts}
    micros = [name for name in scales if scales[name] == "micros"]
    if micros and len(micros) == len(scales):
        findings.warnings.append(
            f"{micros[0]!r} is in micros, so budgets, limits and tests' spend are too. Divide it "
            "by a million to plan in money."
        )
        return []
    findings.notes += [f"{name!r} is in micros, and is divided by a million." for name in micros]
    scaled = [name for name in scales if scales[name] not in ("", "micros")]
    if scaled and len(set(scales.values())) > 1:
        findings.warnings.append(
            f"{scaled[0]!r} seems to be in {scales[scaled[0]]}, and other spend does not. Restate "
            "all in one unit."
        )
    return micros


def judge_local_money(table: Table, amounts: list[str], spec: Markets) -> None:
    """Warn of money that the headers say is each city's own."""
    rates = [header for header in table.bodies[0].header if says(header, "exchange")]
    local = [name for name in amounts if {"local", "lc", "lcy"} & set(words(name))]
    if rates and local and not spec.rates:
        table.findings.warnings.append(
            f"{local[0]!r} seems to be in each city's own currency (see {rates[0]!r}), and those "
            "cannot be added up. Convert it."
        )


def judge_currencies(found: dict[str, str], spec: Markets, warnings: list[str]) -> None:
    """Several currencies stop a configuration that names their column, and warn any other."""
    has_column = any(layout.currency for layout in (spec, *spec.join))
    is_named = any(map(currencies_named, found.values()))
    if spec.rates and not (has_column or is_named):
        raise InputError("markets.rates needs each row's currency. Name its column as `currency`.")
    if len(found) < 2 or spec.rates:
        return
    message = (
        f"The money is in several currencies ({listing(sorted(found), 8)}; see the column "
        f"{listing(map(repr, dict.fromkeys(found.values())), 3)}), which cannot be added up. "
    )
    example = ", ".join(f"{code}: {'...' if i else 1}" for i, code in enumerate(sorted(found)[:8]))
    rates = f"each one's worth in the plan's currency, as `markets.rates: {{{example}}}`."
    if spec.outcome_is_money is None and not spec.is_valued:
        rates += " With `markets.outcome_is_money`, say whether they convert the outcome too."
    if has_column:
        raise InputError(f"{message}Give {rates}")
    warnings.append(f"{message}Convert it, or name any `currency` column and give {rates}")


def national_apart(table: Table, rows: Rows) -> list[tuple[Table, Rows]]:
    """Levers that are spent only under a city such as "National" are a table of their own."""
    frame = rows.frame
    is_national = frame["city"].isin([*filter(means_everything, frame["city"].cat.categories)])
    if not is_national.any() or is_national.all() or not rows.spends:
        return [(table, rows)]
    spent = frame[rows.spends].fillna(0) != 0
    earns = "outcome" in frame and frame["outcome"][is_national].fillna(0).any()
    if "channel" in frame:
        local = frame["channel"][~is_national & spent["spend_any"]]
        is_national &= ~frame["channel"].isin(local.unique()) & (not local.empty)
        buys = ["spend_any"]
    else:
        buys = [column for column in spent if spent[column][is_national].any()]
        is_national &= bool(buys) and not earns and not spent[buys][~is_national].any(axis=None)
    if not is_national.any():
        return [(table, rows)]
    if earns:
        table.findings.warnings.append(
            f"{table.name}: the outcome on the rows of {frame['city'][is_national].iloc[0]!r} "
            "belongs to no one city, and is left out."
        )
    cities = frame[~is_national].drop(columns=[] if "channel" in frame else buys)
    own = ["week", *rows.parts, *buys, *frame.filter(["reported", "is_money"])]
    nation = frame.loc[is_national, own].assign(city=EVERYWHERE)
    return [
        (table.where(~is_national.to_numpy()), replace(rows, frame=cities.reset_index(drop=True))),
        (
            table.where(is_national.to_numpy()),
            replace(rows, frame=nation.reset_index(drop=True), by_city=False),
        ),
    ]


def shared_out(history: pd.DataFrame, schema: Schema, name: str) -> pd.DataFrame:
    """Each national buy's one figure, divided among its period's cities by their size."""
    history = history.copy()
    shares = shares_of(history, sizes_of(history))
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
