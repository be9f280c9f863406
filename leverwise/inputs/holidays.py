"""A country's holidays and shopping days, each by name, in any year."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import date, timedelta
from functools import cache

import pandas as pd
from pandas.tseries.holiday import USThanksgivingDay

MOST = 60  # occasions in one model
RAMADAN = 30  # days before Eid al-Fitr
RUN_UP = 7  # days before a feast that moves, in which people shop for it
MOVES = 7  # days. A date that strays further from year to year is no part of the season.


def is_country(code: str) -> bool:
    """Whether a calendar is known for an ISO `code`, such as GB, or for a part, such as US-CA."""
    import holidays

    country, _, part = code.upper().partition("-")
    parts = holidays.list_supported_countries().get(country)
    return parts is not None and (not part or part in parts)


@cache
def occasions(code: str, first: int, last: int) -> dict[str, list[date]]:
    """The days of each, from the year `first` to `last`."""
    import holidays

    country, _, part = code.upper().partition("-")
    years = range(first - 1, last + 2)
    kinds = {"public", "unofficial"} & {*holidays.country_holidays(country).supported_categories}
    official = holidays.country_holidays(
        country, part or None, years, observed=False, language="en_US", categories=(*kinds,)
    )
    days: dict[str, set[date]] = defaultdict(set)
    for day in official:
        for name in official.get_list(day):
            days[re.sub(r" \(.*\)", "", name)].add(day)  # as "Eid al-Fitr (estimated)"
    days.setdefault("Easter Sunday", {_easter(year) for year in years})

    for name, own in [*days.items()]:
        starts = [day for day in own if day - timedelta(1) not in own]
        places = [day.timetuple().tm_yday for day in starts]
        if name == "Eid al-Fitr":
            days["Ramadan"] = _around(starts, range(-RAMADAN, 0))
        elif max(places) - min(places) > MOVES and not _follows_easter(name, starts):
            days[f"the week before {name}"] = _around(starts, range(-RUN_UP, 0))
    thursdays = USThanksgivingDay.dates(date(years[0], 1, 1), date(years[-1], 12, 31))
    fridays = [day.date() + timedelta(1) for day in thursdays]
    days["the days before Black Friday"] = _around(fridays, range(-4, 0))
    days["Black Friday"] = {*fridays}
    days["Black Friday's weekend"] = _around(fridays, range(1, 3))
    days["Cyber Monday"] = _around(fridays, range(3, 4))
    return {name: sorted(own) for name, own in days.items()}


def _easter(year: int) -> date:
    day: date = (pd.Timestamp(year, 1, 1) + pd.offsets.Easter()).date()
    return day


def _around(days: list[date], offsets: range) -> set[date]:
    return {day + timedelta(offset) for day in days for offset in offsets}


def _follows_easter(name: str, days: list[date]) -> bool:
    """Good Friday, Whitsun and the like need no run-up of their own."""
    return name != "Easter Sunday" and len({day - _easter(day.year) for day in days}) == 1


def seen(countries: Iterable[str], first: date, last: date) -> dict[str, int]:
    """The occasions from the day `first` to `last`, each with its length in days.

    Those that most `countries` share come first, and there are at most `MOST`.
    """
    counts = Counter[str]()
    lengths = {}
    for country in sorted(countries):
        for name, days in occasions(country, first.year, last.year).items():
            if any(first <= day <= last for day in days):
                counts[name] += 1
                starts = {*days} - _around(days, range(1, 2))
                lengths[name] = round(len(days) / len(starts))
    return {name: lengths[name] for name in sorted(dict(counts.most_common(MOST)))}
