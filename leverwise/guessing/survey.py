"""One table's columns as evidence, with the role that each has been given so far."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from pathlib import PurePosixPath
from typing import Any, NamedTuple, Self, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from leverwise.config.tables import Source
from leverwise.guessing import names
from leverwise.guessing.choices import Choices
from leverwise.tables import columns, spellings
from leverwise.tables.dates import Grain
from leverwise.tables.table import Findings, Table, read_table
from leverwise.tables.totals import without_totals
from leverwise.tables.vocabulary import says

Found = TypeVar("Found")
LEVER = "lever"
MAYBE_LEVER = "lever?"  # the user is asked
CONTEXT = "context"
LEFT_OUT = "left out"


class Role(NamedTuple):
    """What a column is taken for, and the reason that the user is given."""

    name: str
    why: str


@dataclass(eq=False)
class Survey:
    """A table, read with no knowledge of what its columns mean."""

    table: Table
    codes: pd.DataFrame  # each column's different values, numbered; -1 for a blank
    texts: dict[str, list[str]]  # the values of the columns that are not numbers
    numbers: pd.DataFrame  # the other columns
    roles: dict[str, Role] = field(default_factory=dict)
    layout: dict[str, Any] = field(default_factory=dict)  # its keys in the configuration
    when: pd.Series | None = None  # each row's date
    grain: Grain | None = None
    keys: list[str] = field(default_factory=list)  # which, with the date, identify the rows
    is_ledger: bool = False  # its rows are orders or payments: results, and nothing else
    _groups: dict[tuple[frozenset[str], bool], pd.Series] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Source) -> Self:
        """Faults in cells are passed over: the reader proper reports them."""
        table = read_table(source, [], Findings(), optional=None)
        numeric = [name for name in table.columns if columns.is_numeric(table, name)]
        table = without_totals(table, numeric)
        values = columns.numbers(table, numeric, needed=False, lenient=True, flags=numeric)
        numbers = pd.DataFrame(values, range(len(table)))
        codes = {}
        texts = {}
        for name in table.columns:
            if name in numeric:
                codes[name] = numbers[name].factorize()[0]
            else:
                labels = columns.names(table, name, needed=False)
                codes[name] = labels.codes
                texts[name] = list(labels.categories)
        return cls(replace(table, findings=Findings()), pd.DataFrame(codes), texts, numbers)

    @property
    def name(self) -> str:
        """What messages call it."""
        return self.table.bodies[0].grid.name

    @property
    def stem(self) -> str:
        """Its sheet's or its file's name, which may be that of its one lever."""
        return self.table.source.sheet or PurePosixPath(self.table.source.path).stem

    @property
    def may_hold_spend(self) -> bool:
        """Whether the name of any of its numbers suggests money or a medium."""
        return any(names.is_money(column) or names.is_medium(column) for column in self.numbers)

    def free(self, among: Iterable[str] | None = None) -> list[str]:
        """The columns that have no role yet."""
        return [c for c in (self.codes if among is None else among) if c not in self.roles]

    def assign(self, column: str, role: str, why: str) -> None:
        """Give a column its role, in place of any that it had."""
        self.roles[column] = Role(role, why)

    def having(self, *roles: str) -> list[str]:
        """The columns with any of these roles, in the table's order."""
        return [c for c in self.codes if c in self.roles and self.roles[c].name in roles]

    def find(self, name: str) -> str | None:
        """The column that a user means by `name`."""
        alike = (c for c in self.codes if spellings.fold_header(c) == spellings.fold_header(name))
        return name if name in self.codes else next(alike, None)

    def given(self, choices: Choices, key: str) -> list[str]:
        """Those of this table's columns that the flag `key` names."""
        return list(filter(None, map(self.find, choices.given.get(key, ()))))

    def values(self, column: str) -> list[str]:
        """A column's different values, as text."""
        if column in self.texts:
            return self.texts[column]
        return [text for text in columns.distinct(self.table, column)[1] if text]

    def groups(self, keys: Sequence[str], dated: bool = False) -> pd.Series:
        """A number for each combination of the `keys`, and of the date if `dated`."""
        dated = dated and self.when is not None
        request = frozenset(keys), dated
        if request not in self._groups:
            by = [self.codes[key] for key in keys] + ([self.when] if dated else [])
            grouped = self.codes.groupby(by or np.zeros(len(self.codes)), dropna=False)
            self._groups[request] = grouped.ngroup()
        return self._groups[request]

    def follows(self, column: str, keys: Sequence[str], dated: bool = False) -> bool:
        """Whether the `keys`, and the date if `dated`, settle the column's value."""
        filled = self.codes[column].to_numpy() >= 0
        codes = self.codes[column].to_numpy()[filled]
        groups = self.groups(keys, dated).to_numpy()[filled]
        code_of_group = np.zeros(len(self.codes), dtype=int)
        code_of_group[groups] = codes
        return bool((code_of_group[groups] == codes).all())

    def are_alike(self, one: str, other: str) -> bool:
        """Whether two columns only give the same things different names."""
        return self.follows(one, [other]) and self.follows(other, [one])

    @cached_property
    def sizes(self) -> dict[str, float]:
        """Each numeric column's mean absolute value."""
        return dict(self.numbers.abs().mean().fillna(0.0))

    @property
    def past(self) -> pd.Series:
        """Mark the rows up to the last with an outcome: all, in a table without one."""
        outcome = self.having("outcome")
        if self.when is None or not outcome:
            return pd.Series(True, self.codes.index)
        return self.when <= self.when[self.numbers[outcome[0]].notna()].max()

    def is_whole(self, column: str) -> bool:
        """Whether a column has whole numbers alone."""
        return column in self.numbers and bool((self.numbers[column].dropna() % 1 == 0).all())

    def is_flag(self, column: str) -> bool:
        """Whether a column has 0 and 1 alone."""
        return column in self.numbers and bool(self.numbers[column].dropna().isin([0, 1]).all())

    def is_amount(self, column: str) -> bool:
        """Whether a column has numbers that vary over time, and is neither a flag nor a rate."""
        if column not in self.numbers or self.is_flag(column) or names.is_rate(column):
            return False
        # An order's line may have a fixed price.
        is_line = names.is_outcome(column) and bool({"summed_over", "campaign"} & {*self.layout})
        is_line |= self.is_ledger and says(column, "whole", "amount")
        return names.is_money(column) or is_line or not self.follows(column, self.keys)

    def amounts(self) -> list[str]:
        """The amounts that have no role yet."""
        return [column for column in self.free() if self.is_amount(column)]


def remembered(find: Callable[[Survey], Found]) -> Callable[[Survey], Found]:
    """Have `find` look at each survey once. Unlike a plain cache, this keeps no table alive."""
    found: WeakKeyDictionary[Survey, Found] = WeakKeyDictionary()

    @wraps(find)
    def recall(survey: Survey) -> Found:
        if survey not in found:
            found[survey] = find(survey)
        return found[survey]

    return recall
