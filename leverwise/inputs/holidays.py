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
EVE = "the eve of"  # on which people buy ahead, or leave early. Only a history of days shows it.


def is_country(code: str) -> bool:
    """Whether a calendar is known for an ISO `code`, such as GB, or for a part, such as US-CA."""
    import holidays

    country, _, part = code.upper().partition("-")
    parts = holidays.list_supported_countries().get(country)
    return parts is not None and (not part or part in parts)


@cache
def occasions(code: str, first: int, last: int) -> dict[str, list[date]]:
    """The days of each, from the year `first` to `last`."""
    years = range(first - 1, last + 2)
    days = _holidays(code, years)
    days.setdefault("Easter Sunday", {_easter(year) for year in years})
    feasts = [*days]

    for name in feasts:
        own = days[name]
        starts = [day for day in own if day - timedelta(1) not in own]
        places = [day.timetuple().tm_yday for day in starts]
        if name == "Eid al-Fitr":
            days["Ramadan"] = _around(starts, range(-RAMADAN, 0))
        elif max(places) - min(places) > MOVES and not _follows_easter(name, starts):
            days[f"the week before {name}"] = _around(starts, range(-RUN_UP, 0))
    thursdays = USThanksgivingDay.dates(date(years[0], 1, 1), date(years[-1], 12, 31))
    fridays = [day.date() + timedelta(1) for day in thursdays]
    days["Black Friday"] = {*fridays}
    taken = set[date]().union(*(days[name] for name in feasts))
    for name in [*feasts, "Black Friday"]:
        if eves := _around([*days[name]], range(-1, 0)) - taken:
            days[f"{EVE} {name}"] = eves
    days["the days before Black Friday"] = _around(fridays, range(-4, 0))
    days["Black Friday's weekend"] = _around(fridays, range(1, 3))
    days["Cyber Monday"] = _around(fridays, range(3, 4))
    return {name: sorted(own) for name, own in days.items()}


def _holidays(code: str, years: range) -> dict[str, set[date]]:
    """By name. A country also has those that most of its parts keep, as Britain Easter Monday."""
    import holidays

    country, _, part = code.upper().partition("-")
    whole = holidays.country_holidays(country)
    kinds = tuple({"public", "unofficial"} & {*whole.supported_categories})

    def kept_in(part: str | None) -> list[tuple[str, date]]:
        calendar = holidays.country_holidays(
            country, part, years, observed=False, language="en_US", categories=kinds
        )
        return [(name, day) for day in calendar for name in calendar.get_list(day)]

    found = kept_in(part or None)
    official = {day for _, day in found}
    parts = () if part else whole.subdivisions
    local = Counter(holiday for each in parts for holiday in kept_in(each))
    found += [
        (name, day)
        for (name, day), count in local.items()
        if 2 * count > len(parts) and day not in official
    ]
    days: dict[str, set[date]] = defaultdict(set)
    for name, day in found:
        days[re.sub(r" \(.*\)", "", name)].add(day)  # as "Eid al-Fitr (estimated)"
    return days


def _easter(year: int) -> date:
    day: date = (pd.Timestamp(year, 1, 1) + pd.offsets.Easter()).date()
    return day


def _around(days: list[date], offsets: range) -> set[date]:
    return {day + timedelta(offset) for day in days for offset in offsets}


def _follows_easter(name: str, days: list[date]) -> bool:
    """Good Friday, Whitsun and the like need no run-up of their own."""
    return name != "Easter Sunday" and len({day - _easter(day.year) for day in days}) == 1


def seen(countries: Iterable[str], first: date, last: date, by_day: bool) -> dict[str, int]:
    """The occasions from the day `first` to `last`, each with its length in days.

    Those that most `countries` share come first, and there are at most `MOST`.
    """
    counts = Counter[str]()
    lengths = {}
    for country in sorted(countries):
        for name, days in occasions(country, first.year, last.year).items():
            can_show = by_day or not name.startswith(EVE)
            if can_show and any(first <= day <= last for day in days):
                counts[name] += 1
                starts = {*days} - _around(days, range(1, 2))
                lengths[name] = round(len(days) / len(starts))
    return {name: lengths[name] for name in sorted(dict(counts.most_common(MOST)))}
