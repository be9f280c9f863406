"""From unit rows' effects and finished readouts to `Evidence`."""

from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, ratio
from leverwise.config.schema import Config, Elasticities
from leverwise.errors import listing
from leverwise.experiments import plausibility
from leverwise.experiments.contrasts import contrast
from leverwise.experiments.equilibrium import pass_through
from leverwise.experiments.evidence import CITIES, COLUMNS, CONTRASTS, LEVERS, Evidence, no_rows
from leverwise.tables.panel import Panel
from leverwise.tables.periods import DAY
from leverwise.tables.trials import KEYS


def gather(
    panel: Panel,
    measured: pd.DataFrame | None,
    finished: pd.DataFrame | None,
    config: Config,
    warnings: list[str],
) -> Evidence:
    """Join `read_out`'s rows and `read_readouts`' results to the weeks in which they ran."""
    tables = [] if measured is None or measured.empty else [measured]
    if finished is None or finished.empty:
        return _marginal(panel, tables, config, warnings)[0]
    plain = finished[finished["marginal"]]
    plain = plain.assign(
        week=plain["start"], city=plain["cities"].map(min), lever=plain["levers"].map(min)
    )
    tables += [plain] if len(plain) else []
    cells, judged = _marginal(panel, tables, config, warnings)
    wide, contrasts = _wide(panel, finished[~finished["marginal"]], config, warnings)
    if parts := [part for part in (judged, wide) if len(part)]:
        warnings += plausibility.warnings(pd.concat(parts, ignore_index=True))
    if wide.empty:
        return cells

    # In order of time, since the backtest withholds the newest.
    parts = [part for part in (cells.readouts, wide[list(COLUMNS)].astype(COLUMNS)) if len(part)]
    readouts = pd.concat(parts, ignore_index=True).sort_values([*KEYS, "iob"], kind="stable")
    order, position = readouts.index, np.argsort(readouts.index)
    design, evidence = (
        np.concatenate([array, np.zeros((len(wide), *array.shape[1:]))])[order]
        for array in (cells.unit_design, cells.unit_evidence)
    )
    contrasts["test"] = position[len(cells) + contrasts["test"]]
    contrasts = contrasts[list(CONTRASTS)].astype(CONTRASTS).sort_values(["test", *KEYS])
    return Evidence(
        readouts.reset_index(drop=True), design, evidence, contrasts.reset_index(drop=True)
    )


def _wide(
    panel: Panel, tests: pd.DataFrame, config: Config, warnings: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of `readouts` and of `contrasts` for tests of a finite change in spend."""
    rows: list[dict[str, Any]] = []
    contrasts, lost, calendar = [], [], panel.schema.calendar
    for test in tests.itertuples():
        dated = pd.notna(test.start)
        began, ended = (calendar.label(day) if dated else "" for day in (test.start, test.end))
        city, lever = CITIES.join(test.cities), LEVERS.join(test.levers)
        name = f"the test of {lever}" + f" from {began}" * dated
        if (cells := contrast(test, panel)).empty:
            lost.append(name)
            continue
        worth = 1.0
        is_step = test.outcome in panel.schema.steps
        if config.readouts and not (config.readouts.in_money or test.from_markets or is_step):
            money = cells["outcome"].abs().to_numpy() + 1e-300
            worth = money.sum() / ratio(money, panel.worth(cells, test.outcome)).sum()
        test = test._replace(iob=test.iob * worth, std_error=test.std_error * worth)
        kind = "read" if test.from_markets else "window" if dated else "typical"
        contrasts.append(cells.assign(test=len(rows)))
        rows.append(
            dict.fromkeys(COLUMNS)
            | {"week": cells["week"].max(), "start": cells["week"].min()}
            | {"city": city, "lever": lever, "iob": test.iob, "std_error": test.std_error}
            | {"unit_scale": 1.0, "spend": cells[["control", "treated"]].mean(axis=None)}
            | {"kind": kind, "began": began, "ended": ended, "arm": "", "outcome": test.outcome}
            | {"name": name, "doubt": None if is_step else plausibility.of_window(test, cells)}
        )
    if lost:
        warnings.append(
            f"Tests that have no outcome in markets for their cities and dates are left out: "
            f"{listing(lost, 3)}."
        )
    return pd.DataFrame(rows), pd.concat(contrasts) if contrasts else no_rows(CONTRASTS)


def _unit_values(panel: Panel, rows: pd.DataFrame) -> Floats:
    """What a unit of outcome was worth in each row's city and week: 1 where it has no value."""
    if panel.values is None:
        return np.ones(len(rows))
    return rows[["week", "city"]].merge(panel.values, how="left")["value"].to_numpy()


def _marginal(
    panel: Panel, tables: list[pd.DataFrame], config: Config, warnings: list[str]
) -> tuple[Evidence, pd.DataFrame]:
    """Tests of one cell within one week, and the finished ones among them for `plausibility`."""
    if not tables:
        return Evidence(no_rows(COLUMNS), np.zeros((0, 0, 0)), np.zeros((0, 0))), pd.DataFrame()
    if len(tables) == 2:
        keys = [pd.MultiIndex.from_frame(table[KEYS]) for table in tables]
        if (twice := keys[0].isin(keys[1])).any():
            warnings.append(
                f"{twice.sum()} experiments have both unit rows and a finished readout. "
                "The readout is used, so that none counts twice."
            )
            tables[0] = tables[0][~twice]
    rows = pd.concat([table for table in tables if len(table)]).reindex(
        columns=[*KEYS, "iob", "std_error", "cost", "outcome", "activity", "experiment", "arm"]
    )
    rows = rows.sort_values([*KEYS, "iob"], ignore_index=True)
    elasticities = config.marketplace.elasticities if config.marketplace else Elasticities()
    market = rows[["week", "city"]].merge(panel.history, how="left")
    lever = pd.Index(panel.schema.levers).get_indexer(rows["lever"])
    side = np.array(panel.schema.sides or [""] * len(panel.schema.levers))[lever]
    from_units = rows["cost"].notna().to_numpy()

    # Market effect = (effect of an input on the outcome) x (the experiment's effect on the input).
    in_money = [bool(spec and spec.in_money) for spec in (config.experiments, config.readouts)]
    value = np.where(np.where(from_units, *in_money), 1.0, _unit_values(panel, rows))
    worth, passed = value, np.ones(len(rows))
    if panel.schema.sides:
        for name, share in pass_through(market["utilization"].to_numpy(), elasticities).items():
            passed = np.where(from_units & (side == name), share, passed)
            per_input = (market["outcome"] / market[name]).to_numpy()
            worth = np.where(side == name, share * per_input, worth)
    per_cost = ratio(worth, rows["cost"].to_numpy(), np.nan)

    effects = np.where(side == "", rows["outcome"], rows["activity"])
    count = max((len(effect.evidence) for effect in effects[from_units]), default=0)
    design, evidence = np.zeros((len(rows), count, count)), np.zeros((len(rows), count))
    iob, error = rows["iob"].to_numpy() * value, rows["std_error"].to_numpy() * value
    for i in np.flatnonzero(from_units):
        iob[i], error[i] = effects[i].value * per_cost[i], effects[i].std_error * abs(per_cost[i])
        design[i], evidence[i] = ratio(effects[i].design, per_cost[i]), effects[i].evidence

    calendar, arms = panel.schema.calendar, rows[["experiment", "arm"]].astype(object)
    readouts = rows[KEYS].assign(
        iob=iob,
        std_error=error,
        raw_iob=rows["iob"].where(from_units) * value,
        raw_std_error=rows["std_error"].where(from_units) * value,
        unit_scale=ratio(1.0, passed, np.nan),
        spend=market[panel.schema.spend_columns].to_numpy()[np.arange(len(rows)), lever],
        kind="marginal",
        outcome="",
        start=rows["week"],
        began=rows["week"].map(calendar.label),
        ended=(calendar.shift(rows["week"], 1) - DAY).map(calendar.label),
        arm=[" ".join(filter(None, pair)) for pair in arms.where(arms.notna(), "").to_numpy()],
    )
    names = readouts["city"] + " " + readouts["lever"] + " " + readouts["began"]
    in_history = market["outcome"].notna().to_numpy()
    reasons = {
        "have no outcome in markets for their city and week": ~in_history,
        "have no cost gap, or no spread in their results": in_history & ~(error > 0),
    }
    for reason, marked in reasons.items():
        if marked.any():
            warnings.append(f"Experiments that {reason} are left out: {listing(names[marked], 3)}.")
    usable = in_history & (error > 0)
    figures = zip(iob, error, readouts["spend"], market["outcome"].abs())
    judged = readouts.assign(name=names, doubt=[plausibility.of_return(*f) for f in figures])
    everything = Evidence(readouts.astype(COLUMNS), design, evidence)
    return everything.where(usable), judged[usable & ~from_units]
