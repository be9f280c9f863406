"""What tells apart the rows of one date: cities, channels, and whatever is summed over."""

import re
from collections.abc import Sequence

import numpy as np

from leverwise.config.tables import MAX_LEVERS
from leverwise.errors import counted, listing
from leverwise.guessing import names
from leverwise.guessing.choices import NONE, Choices
from leverwise.guessing.survey import LEFT_OUT, Survey
from leverwise.tables import spellings
from leverwise.tables.shapes import money
from leverwise.tables.shapes.rows import USUAL
from leverwise.tables.vocabulary import says, words

KINDS = ("city", "channel", "campaign", "detail", "identifier")
STRAY = 0.02  # of the rows: so few repeats are faults of the table, and no sign of a further key
FEW = 8  # campaigns: the outcome cannot tell more apart, so they are no levers
DATES_OF_ORDER = 1.5  # on average, at most: an order's return has a later date
_LINK_OR_TIME = re.compile(r"\w+://|www\.|/|\d\d?:\d\d")


def find_keys(survey: Survey, choices: Choices, cities: set[str], others: list[Survey]) -> None:
    """Set the survey's `keys`, and those of its layout.

    Args:
        survey: A table whose dates have been found.
        choices: The user's flags and answers.
        cities: Those of the tables read before, folded.
        others: The other tables of history.
    """
    _find_currency(survey)
    given = [c for key in ("city", "channel", "campaign") for c in survey.given(choices, key)]
    labels = [column for column in survey.free() if column in given or _is_label(survey, column)]
    survey.is_ledger = _is_ledger(survey) and any(other.may_hold_spend for other in others)
    if survey.is_ledger:  # a buyer's town is no market, unless money was spent by town
        labels = [c for c in labels if c in given or _shared_cities(survey, c, cities)]
    survey.keys = keys = _identifying(survey, labels)
    splits = [c for c in labels if not survey.follows(c, [], True) and survey.follows(c, keys)]
    city = _known_city(survey, choices, labels, cities)
    channel = _channel(survey, choices, [c for c in splits if c != city], city, others)
    if city is None and choices.given.get("city") != [NONE]:
        city = _city(survey, choices, [c for c in splits if c != channel], channel)
    survey.layout |= {role: key for role, key in (("city", city), ("channel", channel)) if key}
    survey.keys = [key for key in (city, channel) if key]
    if campaign := _campaign(survey, choices, labels):
        survey.layout["campaign"] = campaign
        survey.keys.append(campaign)
    rest = [key for key in keys if not survey.follows(key, survey.keys)]
    for column in rest:
        survey.assign(column, "summed over", "it splits a period's row further")
    survey.keys += rest
    if survey.when is not None:
        rest += _finest(survey)
    if rest:
        survey.layout["summed_over"] = rest


def _is_ledger(survey: Survey) -> bool:
    """Whether each date has a number of rows of its own, with ids or times that seldom recur."""
    if survey.when is None or any(map(names.is_spend, survey.numbers)):
        return False
    rows = survey.when.value_counts()
    ids = [c for c in survey.codes if c in survey.texts or says(c, "identifier")]
    ids = [c for c in ids if survey.codes[c].max() > 2 * len(rows)]
    dates = [survey.groups([c], dated=True).max() / survey.codes[c].max() for c in ids]
    return rows.nunique() > 3 and min(dates, default=np.inf) < DATES_OF_ORDER


def _campaign(survey: Survey, choices: Choices, labels: list[str]) -> str | None:
    """In a table of spend: of the labels that say campaign, the finest, and a name before an id."""
    given = survey.given(choices, "campaign")
    named = [c for c in survey.free(labels) if says(c, "campaign") and survey.when is not None]
    named = [c for c in named if not survey.follows(c, survey.keys) and names.is_campaign(c)]
    if "campaign" in choices.given or not any(map(names.is_plain_money, survey.numbers)):
        named = []
    for column in given or sorted(named, key=lambda c: says(c, "identifier")):
        survey.assign(column, "campaign", counted(len(survey.values(column)), "campaign"))
        return column
    return None


def _finest(survey: Survey) -> list[str]:
    """Where the keys leave rows that add up, as order lines do: any id that tells them apart."""
    is_usual = survey.groups(survey.keys, dated=True).duplicated().mean() > USUAL
    if not is_usual and not any(says(column, "campaign", "detail") for column in survey.codes):
        return []
    ids = [c for c in survey.free() if says(c, "identifier") or words(c) in (("order",), ("name",))]
    ids = [c for c in ids if not survey.follows(c, survey.keys, dated=True)][:1]
    for column in ids:
        survey.assign(column, "summed over", "it tells the rows of one date apart")
    time = [survey.layout["week"]] if is_usual else []  # its text has any hour
    repeats = survey.groups([*survey.keys, *ids, *time], dated=True).duplicated(keep=False)
    # Some whole days twice, or rows that agree in every cell, are a download pasted over another.
    is_overlap = 0 < repeats.groupby(survey.when).all().mean() < 0.9
    are_copies = survey.codes.duplicated(keep=False)[repeats].mean() > 0.5
    are_orders = any(says(column, "count") for column in ids) and not repeats.all()
    if repeats.sum() > 2 and not is_overlap and (are_orders or not are_copies):
        survey.layout["add_repeats"] = True
    return ids


def _find_currency(survey: Survey) -> None:
    """Of several such columns, `measures` keeps that of the amounts which are read."""
    for column in survey.free(survey.texts):
        codes = money.currency_column(column, survey.texts[column])
        if codes and money.stated_currency([c for c in survey.numbers if names.is_money(c)]):
            survey.assign(column, LEFT_OUT, "the spend's headers name one currency")
        elif codes and not says(column, "city"):
            survey.assign(column, "currency", listing(codes))


def _is_label(survey: Survey, column: str) -> bool:
    """Whether its values name things that recur, as no amount's do."""
    count = survey.codes[column].nunique()
    rows = len(survey.codes)
    if survey.when is None:
        return column in survey.texts or says(column, "city", "identifier")
    if count < 2 or count > rows / min(3, survey.when.nunique()):
        return False
    if column in survey.texts:
        return True
    if not survey.is_whole(column) or names.is_measure(column):
        return False
    if says(column, *KINDS) or count * survey.when.nunique() > rows / 0.8:
        return says(column, *KINDS)
    return bool(survey.groups([column], dated=True).nunique() > (1 - STRAY) * rows)


def _identifying(survey: Survey, labels: list[str]) -> list[str]:
    """The fewest labels that identify the rows, with the date. Telling names come first."""

    def distinct(keys: Sequence[str]) -> int:
        return int(survey.groups(keys, dated=True).nunique())

    def merit(column: str) -> tuple[bool, bool, bool]:
        return says(column, *KINDS), column in survey.texts, not says(column, "identifier")

    keys: list[str] = []
    found = distinct(keys)
    rows = len(survey.codes)
    while found < rows:
        gains = {c: distinct([*keys, c]) - found for c in labels if c not in keys}
        useful = [c for c, gain in gains.items() if gain > STRAY * rows * (not says(c, *KINDS))]
        if not useful:
            break
        keys.append(max(useful, key=lambda c: (gains[c], merit(c))))
        found += gains[keys[-1]]
    for key in sorted(keys, key=merit):
        if distinct(fewer := [k for k in keys if k != key]) == found:
            keys = fewer
    return keys


def _known_city(
    survey: Survey, choices: Choices, labels: list[str], cities: set[str]
) -> str | None:
    """The column that a flag names, or that has the `cities` of another table."""
    if given := survey.given(choices, "city"):
        survey.assign(given[0], "city", "given")
        return given[0]
    best = max(labels, key=lambda column: _shared_cities(survey, column, cities), default=None)
    if best and _shared_cities(survey, best, cities):
        survey.assign(best, "city", "it has the cities of the other table")
        return best
    return None


def _shared_cities(survey: Survey, column: str, cities: set[str]) -> int:
    """How many of the `cities` a column has; 0 unless that is half of them, or of its own."""
    shared = len(cities & set(map(spellings.fold, survey.values(column))))
    return shared if shared >= 0.5 * min(len(cities), len(survey.values(column))) else 0


def _channel(
    survey: Survey, choices: Choices, splits: list[str], city: str | None, others: list[Survey]
) -> str | None:
    """The column that names each row's lever, where the table has one column of money for all."""
    if survey.when is None or choices.given.get("channel") == [NONE]:
        return None
    wanted = set(map(spellings.fold, choices.given.get("levers", ())))
    named = [c for c in splits if wanted & set(map(spellings.fold, survey.values(c)))]
    if given := survey.given(choices, "channel") or named:
        survey.assign(given[0], "channel", "given")
        return given[0]
    amounts = survey.free(survey.numbers)
    spends = [c for c in amounts if names.is_money(c) or names.is_medium(c)]
    # Whether one column holds the money of all levers.
    is_pooled = any(map(names.is_plain_money, amounts)) or bool(survey.given(choices, "spend"))
    is_pooled |= len(spends) == 1 and names.is_money(spends[0])
    if survey.given(choices, "levers") or not (is_pooled or (not others and len(spends) < 2)):
        return None
    few = [c for c in splits if len(survey.values(c)) <= MAX_LEVERS and _is_name(survey, c)]
    few = [c for c in few if says(c, "channel", "campaign") or not says(c, "detail")]
    if any(other.may_hold_spend for other in others):  # the file is then one platform, and lever
        few = [c for c in few if not names.is_within_platform(c)]
    few = [c for c in few if len(survey.values(c)) <= FEW or not names.is_campaign(c)]
    few = [c for c in few if c not in survey.given(choices, "campaign")]
    few.sort(key=lambda c: (c not in survey.texts, len(survey.values(c))))
    unnamed = [c for c in few if c in survey.keys and not says(c, *KINDS)]
    is_placed = city is not None or any(says(c, "city") for c in splits)

    def of_media(column: str) -> bool:
        return bool(np.mean([says(v, "medium", "offer") for v in survey.values(column)]) >= 0.5)

    reasons = {
        "its name": [c for c in few if says(c, "channel")],
        "its values name media": [c for c in few if of_media(c) and not says(c, "campaign")],
        "each campaign has its own spend": [c for c in few if says(c, "campaign")][:1],
        "it splits a city's spend": unnamed if is_pooled and (is_placed or unnamed[1:]) else [],
    }
    for why, found in reasons.items():
        found = _unlike(survey, found)
        if found:
            column = found[0]
            if found[1:]:
                text = "Which column names the levers?"
                column, why = choices.one(survey.name, "channel", text, found)
            survey.assign(column, "channel", f"{why}; {listing(survey.values(column), 4)}")
            return column
    return None


def _city(survey: Survey, choices: Choices, splits: list[str], channel: str | None) -> str | None:
    """Among the labels that split a date's rows, the finest that is a place."""
    rest = [c for c in splits if _is_name(survey, c)]
    rest = [c for c in rest if not (channel and survey.follows(c, [channel]))]
    named = [c for c in rest if says(c, "city") and not says(c, "channel", "campaign")]
    unnamed = [c for c in rest if c in survey.keys and not says(c, *KINDS)]
    # Among ads or order lines, a label that does not say so is no place: a status, an objective.
    has_ads = any(says(c, "campaign") or "ad" in words(c) for c in survey.keys if c != channel)
    if has_ads or survey.groups(survey.keys, dated=True).duplicated().mean() > STRAY:
        unnamed = []
    # An outlet within a region is the finer market; a brand that crosses regions is not one.
    nested = [c for c in unnamed if all(survey.follows(n, [c]) for n in named)]
    options = sorted(named + nested, key=lambda c: (c not in survey.texts, says(c, "identifier")))
    options = _unlike(survey, options)
    options = [c for c in options if not any(survey.follows(c, [o]) for o in options if o != c)]
    if not options:
        return None
    city = options[0]
    whole = len(survey.keys) == 1
    why = "with the date, it identifies the rows" if whole else "it splits the rows by place"
    if not says(city, "city") and any(map(names.is_plain_money, survey.numbers)) and not channel:
        why += " (if these are channels, pass --channel)"
    if options[1:]:
        text = "Which has a budget of its own? Rows that differ only in the other are added up."
        city, why = choices.one(survey.name, "city", text, options)
    survey.assign(city, "city", f"{why}; {counted(len(survey.values(city)), 'city', 'cities')}")
    return city


def _is_name(survey: Survey, column: str) -> bool:
    """Whether its values could name markets or levers, as links and times of day cannot."""
    return not any(map(_LINK_OR_TIME.match, survey.values(column)[:20]))


def _unlike(survey: Survey, labels: list[str]) -> list[str]:
    """Without those that only give an earlier one's values other names."""
    return [
        label
        for i, label in enumerate(labels)
        if not any(survey.are_alike(label, earlier) for earlier in labels[:i])
    ]
