"""Times of day beside dates, and the day that the table's owner meant by each.

A warehouse prints Berlin's 1 January as `2022-12-31 23:00:00+00`. Such a column is known by its
clock: all of a city's rows have one time of day, or two where summer time moves it.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from leverwise.arrays import Bools, Floats, Ints
from leverwise.tables.periods import DAY
from leverwise.tables.table import Table
from leverwise.tables.vocabulary import words

_STAMP = (
    r"(?i)^(?P<day>.*?)[T\s,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT)?\s*(?:(?P<sign>[-+])(?P<ahead>\d\d?):?(?P<more>\d\d)?)?$"
)
COUNT_OF_1970 = 25_569  # a spreadsheet's number for the day from which timestamps count
NOON = 12
FIRST_MIDNIGHT = 11  # the earliest hour of UTC at which a day begins, in New Zealand's summer


def _spelled_out(texts: pa.Array) -> pa.Array:
    """A spreadsheet counts days, and gives the time as a fraction: 45663.25."""
    is_count = pc.match_substring_regex(texts, r"^[2-7]\d{4}([.,]\d+)?$")
    counts = pc.replace_substring(pc.if_else(is_count, texts, None), ",", ".").cast(pa.float64())
    seconds = pc.round(pc.multiply(pc.subtract(counts, COUNT_OF_1970), DAY.total_seconds()))
    return pc.coalesce(seconds.cast(pa.int64()).cast(pa.timestamp("s")).cast(pa.string()), texts)


class Stamps:
    """A column's cells, each as the text of its day and any time beside that."""

    def __init__(self, table: Table, column: str) -> None:
        self._table = table
        self._column = column
        coded = table.text(column).dictionary_encode()
        rows = coded.indices.to_numpy()
        texts = _spelled_out(coded.dictionary)
        found = pc.extract_regex(texts, _STAMP)

        def figure(name: str) -> Floats:
            digits = pc.utf8_lpad(pc.struct_field(found, name).fill_null(""), 1, "0")
            return np.asarray(digits.cast(pa.float64()))

        def text(name: str) -> np.ndarray:
            return np.asarray(pc.utf8_upper(pc.struct_field(found, name).fill_null("")))

        days = pc.coalesce(pc.struct_field(found, "day"), texts).dictionary_encode()
        self.days: list[str] = days.dictionary.to_pylist()
        self.codes: Ints = days.indices.to_numpy()[rows]  # each row's place among the `days`
        hour = np.where(text("half") == "", figure("hour"), figure("hour") % NOON)
        hour += NOON * (text("half") == "PM")
        self.hours: Floats = (hour + figure("minute") / 60 + figure("second") / 3600)[rows]
        offset = np.where(text("sign") == "-", -1, 1) * (figure("ahead") + figure("more") / 60)
        is_zoned = (text("zone") != "") | (text("sign") != "")
        is_zoned |= "utc" in words(table.header(column))  # as Stripe's `Created date (UTC)`
        self._offsets = np.where(is_zoned, offset, np.nan)[rows]  # in hours ahead of UTC

    def as_meant(self, printed: pd.Series, city: Ints | None = None) -> pd.Series:
        """The owner's day of each row.

        Args:
            printed: Each row's date, as its text gives it.
            city: Each row's market, as a number. Markets may lie in different zones.
        """
        if not self.hours.any():
            return printed
        late, is_sure = self._midnights(printed, city)
        zone = self._table.source.time_zone
        if zone:
            utc = printed + pd.to_timedelta(self.hours - np.nan_to_num(self._offsets), unit="h")
            local = utc.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
            return printed.mask(late | ~np.isnan(self._offsets), local.dt.normalize())
        table = self._table
        at = int(np.argmax(late))
        cell = table.text(self._column)[at].as_py()
        finding = f"{table.place(at)}, column {table.header(self._column)!r}: {cell!r}"
        remedy = table.source.advice("time_zone", "to your own to settle it", "")
        if late.any() and is_sure:
            said = f"{finding} is midnight in another zone, so such dates are the next day."
            table.findings.notes.append(f"{said} {remedy}")
            return printed.mask(late, printed + DAY)
        if late.any():
            said = f"{finding} is read as that day, but may be the next one's midnight in UTC."
            table.findings.warnings.append(f"{said} {remedy}")
        elif (self._offsets == 0).all() and np.ptp(self.hours) > 1:
            table.findings.notes.append(f"{finding} and the like count for UTC's days. {remedy}")
        return printed

    def _midnights(self, printed: pd.Series, city: Ints | None) -> tuple[Bools, bool]:
        """The rows that seem to begin the next day, and whether more than the hour says so."""
        before = pd.Series(np.where(self.hours < FIRST_MIDNIGHT, self.hours, self.hours - 24))
        before = before.where(printed.notna())
        by_city = before.groupby(np.zeros(len(before)) if city is None else city)
        latest = by_city.transform("max")
        spread = latest - by_city.transform("min")
        # A steady noon is a common way to keep a date safe from zones.
        is_steady = (spread == 1) | ((spread == 0) & (latest > -NOON))
        late = (is_steady & (before < 0) & (before % 0.25 == 0)).to_numpy()
        if (is_steady | (spread == 0))[
            before.notna()
        ].mean() < 0.9:  # these are the times of events
            late = np.zeros(len(late), dtype=bool)
        # Either the zone is UTC, or the time is UTC's own midnight.
        is_utc = (self._offsets == 0) | (self._offsets == before)
        is_sure = is_utc[late].all() or (spread[late] == 1).any()
        return late, is_sure or printed[late].dt.is_month_end.all()
