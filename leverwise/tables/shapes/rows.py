"""One table of history as typed rows, checked while each still has its place in a file."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from leverwise.config.tables import Layout, Markets
from leverwise.errors import InputError, listing, suggest
from leverwise.tables import columns, spellings
from leverwise.tables.clock import Stamps
from leverwise.tables.dates import Grain, history_dates
from leverwise.tables.panel import EVERYWHERE
from leverwise.tables.periods import DAY, Calendar
from leverwise.tables.table import FEW, MAX_EXAMPLES, Table
from leverwise.tables.totals import without_subtotals, without_totals

CELL = ["week", "city"]
UNNAMED = "(no campaign)"
USUAL = 0.25  # of the rows: so many repeats are a table's habit, and no slip


@dataclass(frozen=True)
class Rows:
    """`frame` has `week`, `city` and the panel's internal columns, so far as the file has them."""

    name: str
    frame: pd.DataFrame
    grain: Grain | None  # None: a row for each city, with no dates
    by_city: bool
    sparse: bool = False  # an export, which leaves out the rows in which nothing happened
    days: pd.DataFrame | None = None  # see the module of that name
    campaigns: pd.DataFrame | None = None  # see the module of that name

    @property
    def spends(self) -> list[str]:
        return [column for column in self.frame if column.startswith("spend_")]

    @property
    def exposures(self) -> list[str]:
        return [column for column in self.frame if column.startswith("exposure_")]

    @property
    def parts(self) -> list[str]:
        """The columns that tell apart the rows of one city and date."""
        return [c for c in self.frame if c in ("channel", "campaign") or c.startswith("part_")]

    @property
    def amounts(self) -> list[str]:
        """The columns that add up over days, channels and devices."""
        results = [c for c in self.frame if c.startswith(("outcome", "second", "demand", "supply"))]
        return results + self.spends + self.exposures

    @property
    def steps(self) -> list[str]:
        """They add up as amounts do, but may be blank: a survey does not come every week."""
        return [column for column in self.frame if column.startswith("step_")]

    @property
    def optional(self) -> list[str]:
        """The columns that may be blank in a past row."""
        return self.context + self.steps + [*self.frame.filter(like="frequency_")]

    @property
    def results(self) -> list[str]:
        return self.amounts + [c for c in ("utilization",) if c in self.frame]

    @property
    def context(self) -> list[str]:
        return [column for column in self.frame if column.startswith(("number_", "category_"))]


def by_cell(frame: pd.DataFrame, *more: str) -> Any:
    """Grouped by date and city, and by any `more` columns. Names may be categoricals."""
    return frame.groupby([*CELL, *more], observed=True)


def as_days(frame: pd.DataFrame, calendar: Calendar, amounts: list[str]) -> pd.DataFrame:
    """A row for each day of each row's period, with an equal part of its `amounts`."""
    lengths = (calendar.shift(frame["week"], 1) - frame["week"]).dt.days
    days = frame.assign(**frame[amounts].div(lengths, axis=0)).loc[frame.index.repeat(lengths)]
    days["week"] += days.groupby(level=0).cumcount() * DAY
    return days.reset_index(drop=True)


def typed_rows(
    table: Table, layout: Layout, spec: Markets, headers: dict[str, str]
) -> tuple[Table, Rows]:
    """The table less its totals and its excluded rows, and those rows with NaN for blanks.

    A table with a row for each channel gives `channel` and `spend_any`. One with finer rows
    gives `campaign` and `reported`, or columns that start with `part_`.

    Args:
        table: As it was read.
        layout: Its own keys in the configuration.
        spec: The whole history's.
        headers: The table's column for each internal one.
    """
    if not len(table):
        raise InputError(f"{table.name} has a header and no rows. Add the history.")
    keys = _keys(table, layout)
    table = _own_rows(replace(table, keys=list(keys.values())), keys, headers, spec.exclude)
    texts = {role: name for role, name in keys.items() if role != "week"}
    texts |= {role: name for role, name in headers.items() if role.startswith("category_")}
    frame = pd.DataFrame({"city": pd.Categorical([EVERYWHERE]).repeat(len(table))})
    for role, name in texts.items():
        values = columns.names(table, name, needed=role in ("city", "channel"))
        if role.startswith("part_"):
            frame[role] = values.codes
        elif role == "campaign":
            frame[role] = values.set_categories(values.categories.union([UNNAMED])).fillna(UNNAMED)
            _warn_of_lookalikes(values, name, table, slips=0)  # their names are meant to be near
        else:
            frame[role] = values if role in keys else values.astype(object)
            _warn_of_lookalikes(values, name, table, MAX_EXAMPLES)
    grain = None
    if "week" in keys:
        cities = frame["city"].cat.codes.to_numpy()
        frame["week"], grain = history_dates(table, layout.week, layout.year, cities)
        if layout.week_ending and grain == "week":
            frame["week"] -= 6 * DAY
    numeric = {role: name for role, name in headers.items() if role not in texts}
    flags = [name for role, name in numeric.items() if role.startswith("number_")]
    wanted = list(dict.fromkeys(numeric.values()))
    read = columns.numbers(table, wanted, needed=False, lenient=True, flags=flags)
    frame = frame.assign(**{role: read[name] for role, name in numeric.items()})
    if layout.reported_is_money is not None:
        frame["is_money"] = float(layout.reported_is_money)
    frame = frame.assign(**_further_keys(table, frame[[*dict.fromkeys(["city", *keys])]], layout))
    return table, Rows(table.name, frame, grain, "city" in keys)


def _keys(table: Table, layout: Layout) -> dict[str, str]:
    """The table's column for each key that it has."""
    keys = {"city": layout.city, "week": layout.week, "channel": layout.channel}
    keys["campaign"] = layout.campaign
    if layout.city == "city" and "city" in layout.summed_over:  # the default yields
        del keys["city"]
    for role, name in keys.items():
        if name in layout.summed_over:
            raise InputError(
                f"{table.name}: {name!r} is the `{role}`, and in `summed_over` too. List there "
                "only what else tells the rows apart."
            )
    keys |= {f"part_{i}": name for i, name in enumerate(layout.summed_over)}
    return {role: name for role, name in keys.items() if name and name in table.columns}


def _own_rows(
    table: Table, keys: dict[str, str], headers: dict[str, str], excluded: list[str]
) -> Table:
    """Less the rows that hold the sums of others, and those that `markets.exclude` names."""
    spends = [name for role, name in headers.items() if role.startswith("spend_")]
    outcome = [headers["outcome"]] if "outcome" in headers else []
    table = _without(without_totals(table, spends + outcome), keys, excluded)
    if "week" not in keys or not (spends or outcome):
        return table
    details = [name for role, name in keys.items() if role.startswith(("campaign", "part_"))]
    places = [keys[role] for role in ("channel", "city") if role in keys]
    return without_subtotals(table, spends or outcome, keys["week"], places, details)


def _further_keys(table: Table, identity: pd.DataFrame, layout: Layout) -> dict[str, Any]:
    """What else tells apart the rows of one `identity`. Rows that nothing does are refused."""
    repeats = identity.duplicated()
    if not repeats.any():
        return {}
    further: dict[str, Any] = {}
    if "week" in identity and repeats.mean() > USUAL:
        further["part_hour"] = Stamps(table, layout.week).hours
        identity = identity.assign(**further)
    if layout.add_repeats:  # within a file: two files that share a row have been exported twice
        in_file = identity.assign(file=table.files).groupby([*identity, "file"], observed=True)
        further["part_line"] = in_file.cumcount()
        identity = identity.assign(**further)
    remedy = (
        "Keep one. If both count, name the column that tells them apart as `channel` or in "
        "`summed_over`; or, if there is none, set `add_repeats: true`."
    )
    if table.keys == [layout.week] and identity.duplicated().mean() > USUAL:
        raise InputError(
            f"{table.name} has no column {layout.city!r}, and several rows for each date. Name "
            "the column that tells them apart as `city` or `channel`, or add them up with "
            f"`add_repeats: true`. {suggest(layout.city, filter(None, table.bodies[0].header))}"
        )
    table.refuse_repeats(identity, remedy)
    return further


def _without(table: Table, keys: dict[str, str], excluded: list[str]) -> Table:
    folded = set(map(spellings.fold, excluded))
    for name in (name for role, name in keys.items() if role != "week" and excluded):
        gone = sorted(v for v in columns.distinct(table, name)[1] if spellings.fold(v) in folded)
        if gone:
            table.findings.left_out.update(map(spellings.fold, gone))
            table.findings.notes.append(
                f"{table.name}, column {name!r}: the rows of {listing(map(repr, gone))} are left "
                "out, as `markets.exclude` says."
            )
            table = table.where(~columns.marked(table, name, gone.__contains__))
    if not len(table):
        raise InputError(f"markets.exclude leaves no row of {table.name}. Exclude fewer.")
    return table


def _warn_of_lookalikes(names: pd.Categorical, column: str, table: Table, slips: int) -> None:
    """Of names that differ only in accents or punctuation, and of lone ones near another."""
    counts = names.value_counts()
    alike = counts.index.groupby(counts.index.map(spellings.skeleton))
    groups = [list(group) for skeleton, group in alike.items() if skeleton and len(group) > 1]
    usual = list(counts.index[counts > FEW])
    for name in counts.index[counts == 1][:slips]:
        if meant := spellings.misspelling_of(name, usual):
            groups.append(sorted([meant, name]))
    if pairs := dict.fromkeys(" and ".join(map(repr, group)) for group in groups):
        table.findings.warnings.append(
            f"In the column {column!r}, these are taken as different: {listing(pairs, 3)}. "
            "If they are one, spell them alike."
        )


def check_ranges(table: Table, frame: pd.DataFrame, headers: dict[str, str]) -> None:
    """Record the figures that their column cannot have."""
    if "utilization" in frame:
        outside = (frame["utilization"] <= 0) | (frame["utilization"] >= 1)
        remedy = "is not a share between 0 and 1. Write 65% as 0.65."
        table.complain(outside, headers["utilization"], remedy)
    for column in frame.filter(regex="exposure_|frequency_"):
        remedy = "is below zero. Correct it, or delete the row."
        table.complain(frame[column].to_numpy() < 0, headers[column], remedy)
    for column in frame.filter(["demand", "supply"]):
        remedy = "is not above zero. Correct it, or delete the row."
        table.complain(frame[column].to_numpy() <= 0, headers[column], remedy)
