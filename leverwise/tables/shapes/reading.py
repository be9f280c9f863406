"""Every table that `markets` names, as one frame with a row for each city and period."""

import typing
from dataclasses import replace

import pandas as pd

from leverwise.config import Config
from leverwise.config.tables import Layout, Markets, Weekday
from leverwise.errors import InputError, suggest
from leverwise.tables import columns, spellings
from leverwise.tables.panel import Schema
from leverwise.tables.periods import DAY, WEEK_ZERO, Calendar, Period
from leverwise.tables.shapes import money
from leverwise.tables.shapes.absences import with_idle_dates
from leverwise.tables.shapes.blanks import settle_blanks
from leverwise.tables.shapes.campaigns import campaigns_of
from leverwise.tables.shapes.days import by_day
from leverwise.tables.shapes.joining import joined
from leverwise.tables.shapes.rows import Rows, check_ranges, typed_rows
from leverwise.tables.shapes.summing import over_channels, over_days, through_days
from leverwise.tables.table import Findings, Table, read_table
from leverwise.tables.values import stated_values

GIVE_A_COUNTRY = "Give an ISO code in capitals, such as GB or US-CA, or a column of such codes."
MARKET = ("demand", "supply", "utilization")


def read_rows(
    config: Config, findings: Findings, frame: pd.DataFrame | None
) -> tuple[Schema, Rows]:
    """National buys are still whole on each row, and the outcome is still in its own unit."""
    spec = config.markets
    layouts: list[Layout] = [spec, *spec.join]
    wanted = _columns_named(config)
    tables = [_open(spec, spec, wanted, findings, frame)]
    tables += [_open(layout, spec, wanted, findings, None) for layout in spec.join]
    channels = [_channels(table, layout) for table, layout in zip(tables, layouts)]
    owners = _owners(wanted, spec, layouts, tables, set[str]().union(*channels))
    for table, own in zip(tables, channels):
        findings.former["lever"] |= {*table.bodies[0].header, *own} - {*table.columns, ""}
    schema = _schema(config, {n: (tables[i], layouts[i]) for n, i in owners.items()})
    values = {own: v for own, v in stated_values(schema).items() if isinstance(v, str)}
    labels = schema.labels() | values | {"outcome": spec.first_outcome}
    if config.marketplace:
        labels |= {name: getattr(config.marketplace, name) for name in MARKET}
    held = [{c: n for c, n in labels.items() if owners.get(n) == i} for i in range(len(tables))]
    for name in spec.frequency.values():
        if len(channels[owners[name]]) > 1:
            raise InputError(
                f"{tables[owners[name]].name} has several channels, so {name!r} is no one lever's "
                "frequency. Give that lever a table of its own, under `markets.join`."
            )
    for position in schema.exposed:
        # Every platform calls its own `Impressions` so. A lever's are those beside its money.
        lever = schema.levers[position]
        name = schema.exposure[lever]
        beside = [
            i
            for i, table in enumerate(tables)
            if layouts[i].columns.get(name, name) in table.columns
            and (
                owners.get(lever) == i or spellings.fold(lever) in map(spellings.fold, channels[i])
            )
        ]
        for i in beside or [owners[name]]:
            if name in held[i].values() and not layouts[i].channel:
                raise InputError("markets.exposure gives two levers one column. Give each its own.")
            held[i][f"exposure_{position}"] = name

    parts = with_idle_dates(_parts(tables, held, spec, schema), findings.warnings)
    period, first = _period(parts, spec, findings)
    schema = replace(schema, period=period)
    main, *others = (_by_period(rows, schema.calendar, first, findings) for rows in parts)
    national = set(spec.national)
    for other in others:
        main = joined(main, other, schema.calendar, findings)
        national |= {labels[column] for column in other.spends if not other.by_city}
    if main.frame["city"].nunique() > 1:
        schema = replace(schema, national=sorted(national))
    order = [*schema.result_columns, *schema.context_columns]
    order += [*(f"exposure_{i}" for i in schema.exposed), *values]
    frame = main.frame[["week", "city", *order, *schema.frequency_columns]]
    for lever in spec.reach:  # exposure is every time that someone was reached
        i = schema.levers.index(lever)
        exposure = frame[f"exposure_{i}"] * frame[f"frequency_{i}"].fillna(0)
        frame = frame.assign(**{f"exposure_{i}": exposure.where(frame[f"exposure_{i}"].notna())})
    days = by_day(parts, frame, schema, are_for_tests=bool(config.readouts))
    campaigns = campaigns_of(parts, frame, schema)
    return schema, replace(main, grain=parts[0].grain, frame=frame, days=days, campaigns=campaigns)


def _parts(
    tables: list[Table], held: list[dict[str, str]], spec: Markets, schema: Schema
) -> list[Rows]:
    """Each table with a row for each city and date, in one currency. The outcome's comes first.

    Args:
        tables: That of `spec`, and those that it joins.
        held: For each, the configuration's name of each internal column that it has.
        spec: The configuration's `markets`.
        schema: The panel's.
    """
    findings = tables[0].findings
    parts: list[Rows] = []
    currencies: dict[str, str] = {}
    spelling: dict[str, str] = {}  # of each city, as the first table to have it spells it
    last = None
    layouts = [spec, *spec.join]
    every = [_headers(layout, names) for layout, names in zip(layouts, held)]
    amounts = [name for own in every for column, name in own.items() if column.startswith("spend_")]
    micros = money.judge_scales(amounts, findings)
    for layout, whole, headers in zip(layouts, tables, every):
        table, rows = typed_rows(whole, layout, spec, headers)
        city = rows.frame["city"].cat
        spelt = [spelling.setdefault(spellings.fold(name), name) for name in city.categories]
        rows.frame["city"] = city.rename_categories(spelt)
        spends = [headers[column] for column in rows.spends]
        currencies |= money.currencies_in(table, spends, headers.get("outcome"), layout.currency)
        money.judge_local_money(table, spends, spec)
        rows.frame[[column for column in rows.spends if headers[column] in micros]] /= 1e6
        for piece, own in money.national_apart(table, rows):
            named = {column: header for column, header in headers.items() if column in own.frame}
            own = settle_blanks(piece, own, layout, named, last)
            check_ranges(piece, own.frame, named)
            own = money.converted(piece, own, layout, spec, named)
            last = last or own.frame["week"][own.frame["outcome"].notna()].max()
            parts.append(own if findings.problems else over_channels(piece, own, schema, named))
    findings.raise_problems()
    money.judge_currencies(currencies, spec, findings.warnings)
    return parts


def _headers(layout: Layout, names: dict[str, str]) -> dict[str, str]:
    """The table's own header for each internal column, from the configuration's `names`."""
    headers = {column: layout.columns.get(name, name) for column, name in names.items()}
    own = {"spend_any": layout.channel and layout.spend, "reported": layout.reported}
    return headers | {column: header for column, header in own.items() if header}


def _by_period(rows: Rows, calendar: Calendar, first: pd.Timestamp, findings: Findings) -> Rows:
    """The rows in the `calendar`'s periods, of which one starts on `first`."""
    if {rows.grain, calendar.period} == {"week", "month"}:
        rows = through_days(rows, calendar, first, findings)
    elif rows.grain == "day":
        summed = f"{rows.name} has daily rows, which are summed into {calendar.noun}s to plan."
        findings.notes.append(summed)
        rows = over_days(rows, calendar, first, findings)
    return replace(rows, frame=rows.frame.astype({"city": object}))


def _columns_named(config: Config) -> list[str]:
    spec = config.markets
    market = config.marketplace
    wanted = [*spec.outcomes, *spec.through, *spec.levers, *spec.all_context, *spec.value_columns]
    wanted += filter(None, [spec.second_outcome])
    wanted += dict.fromkeys(spec.bought.values())  # a row for each channel has one for all
    wanted += spec.frequency.values()
    wanted += [getattr(market, name) for name in MARKET] if market else []
    named = [spec.week, spec.city, *wanted]
    folded = [spellings.fold(name) for name in named]
    # A marketplace may maximise one of its own inputs.
    shared = {*spec.outcomes} & {market.demand, market.supply} if market else set()
    shared |= {spec.city} & {spec.country_column}  # each market may be a country
    problems = [
        f"The column {name!r} has two roles in the configuration. Keep one."
        for name in dict.fromkeys(named)
        if folded.count(spellings.fold(name)) > 1 + (name in shared)
    ]
    lists = {"marketplace.sides": list(market.sides if market else ())}
    lists |= {"markets.national": spec.national, "markets.exposure": [*spec.exposure]}
    lists |= {"markets.frequency": [*spec.frequency]}
    problems += [
        f"{key} names {lever!r}, which is not a lever. {suggest(lever, spec.levers)}"
        for key, levers in lists.items()
        for lever in levers
        if lever not in spec.levers
    ]
    if spec.region is not None and spec.region not in spec.context:
        problems.append(f"markets.region is {spec.region!r}. List it in markets.context too.")
    if spec.rates and spec.outcome_is_money is None and not spec.is_valued:
        problems.append(
            f"markets.rates converts spend. Should it convert {spec.first_outcome!r} too? Set "
            "`markets.outcome_is_money` to true or false."
        )
    if problems:
        raise InputError(*problems)
    return list(dict.fromkeys(wanted))


def _open(
    layout: Layout, spec: Markets, wanted: list[str], findings: Findings, frame: pd.DataFrame | None
) -> Table:
    """A key left at its default may be absent: the city anywhere, the week in a joined table."""
    keys = [layout.year, layout.channel, layout.channel and layout.spend, layout.currency]
    keys += [layout.campaign, layout.reported]
    required = [*filter(None, keys), *layout.summed_over, *layout.columns.values()]
    required += [layout.week] if layout is spec or layout.week != "week" else []
    required += [layout.city] if layout.city != "city" else []
    names = [name for name in wanted if not (layout.channel and name in spec.levers)]
    if layout is spec:  # a missing country may be no column at all, which `_owners` says
        own = [spec.first_outcome] if spec.join else names
        required += [layout.columns.get(name, name) for name in own if name != spec.country]
    optional = [layout.week, layout.city, *names]
    table = read_table(layout, required, findings, optional, frame)
    if not {layout.week, layout.city} & set(table.columns):
        raise InputError(f"{table.name} has no column 'week' or 'city'. Name one under `join`.")
    return table


def _channels(table: Table, layout: Layout) -> set[str]:
    return set(columns.distinct(table, layout.channel)[1]) if layout.channel else set()


def _owners(
    wanted: list[str], spec: Markets, layouts: list[Layout], tables: list[Table], channels: set[str]
) -> dict[str, int]:
    """The table that holds each column. A lever that is one of the `channels` has none."""
    owners = {}
    problems = []
    for name in wanted:
        holders = [
            i
            for i, table in enumerate(tables)
            if layouts[i].columns.get(name, name) in table.columns
        ]
        if name in spec.levers and len(holders) > 1:
            problems.append(
                f"{tables[holders[0]].name} and {tables[holders[1]].name} both have the lever "
                f"{name!r}. Give each a name of its own under `columns`."
            )
        elif holders:
            owners[name] = holders[0]
        elif name == spec.country:
            problems.append(f"markets.country is {name!r}, which is no column. {GIVE_A_COUNTRY}")
        elif name not in spec.levers or spellings.fold(name) not in map(spellings.fold, channels):
            lever = name in spec.levers and channels
            headers = [header for table in tables for header in table.bodies[0].header if header]
            problems.append(
                f"There is no {'channel' if lever else 'column'} {name!r} in "
                f"{' or '.join(table.name for table in tables)}. "
                + suggest(name, sorted(channels) if lever else headers)
            )
    if problems:
        raise InputError(*problems)
    return owners


def _schema(config: Config, places: dict[str, tuple[Table, Layout]]) -> Schema:
    spec = config.markets
    levers = sorted(config.markets.levers)
    numeric = [
        name
        for name in sorted(spec.context)
        if columns.is_numeric(places[name][0], places[name][1].columns.get(name, name))
    ]
    sides = config.marketplace.sides if config.marketplace else None
    several = {n: v or 1.0 for n, v in sorted(spec.outcomes.items()) if len(spec.outcomes) > 1}
    return Schema(
        outcome=" + ".join(sorted(spec.outcomes)),
        levers=levers,
        numbers=numeric,
        categories=sorted(set(spec.all_context) - set(numeric)),
        sides=[] if sides is None else [sides.get(lever, "") for lever in levers],
        value=1.0 if several else spec.outcomes[spec.first_outcome],
        outcomes=several,
        steps=sorted(spec.through),
        second=spec.second_outcome,
        exposure=spec.bought,
        frequency=dict(sorted(spec.frequency.items())),
    )


def _period(parts: list[Rows], spec: Markets, findings: Findings) -> tuple[Period, pd.Timestamp]:
    """The panel's period and the first day of any one: those of a table that is not daily.

    Beside months, daily outcomes are summed into weeks only if `week_starts` is set.
    """
    weekday = typing.get_args(Weekday).index(spec.week_starts or "monday")
    is_daily = parts[0].grain == "day"
    for rows in parts:
        if rows.grain is None or rows.grain == "day":
            continue
        first = rows.frame["week"].iloc[0]
        if rows.grain == "numbered" and any(other.grain == "day" for other in parts):
            raise InputError(
                f"{rows.name} has numbered weeks, which days cannot be matched to. "
                "Give each week's first day."
            )
        if rows.grain == "month" and is_daily:
            if spec.week_starts:
                continue
            findings.warnings.append(
                f"{rows.name} has months, so the days of {parts[0].name} are summed into months. "
                "To plan by week, set `markets.week_starts: monday`."
            )
        if spec.week_starts and (rows.grain != "week" or first.weekday() != weekday):
            findings.warnings.append(
                f"markets.week_starts is not used, since {rows.name} has periods of its own."
            )
        return rows.grain, first
    return "week", WEEK_ZERO + weekday * DAY
