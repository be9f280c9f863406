"""From the files that a user names to the content of a first configuration."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from leverwise.config.tables import Layout, Source
from leverwise.errors import InputError, listing, suggest
from leverwise.guessing import companions, names
from leverwise.guessing.choices import NONE, Choices
from leverwise.guessing.exposures import paired_exposures
from leverwise.guessing.further import OTHER_OUTCOME, STEP, further_keys
from leverwise.guessing.keys import find_keys
from leverwise.guessing.measures import find_measures
from leverwise.guessing.survey import CONTEXT, LEVER, MAYBE_LEVER, Survey
from leverwise.guessing.timing import drop_counters, find_period
from leverwise.inputs.holidays import is_country
from leverwise.tables import files, spellings
from leverwise.tables.readout_names import speaks_of_tests
from leverwise.tables.shapes.reading import GIVE_A_COUNTRY
from leverwise.tables.vocabulary import says, words

MIN_PERIODS = 5  # with fewer, a table beside others is no history


@dataclass
class Draft:
    """A configuration, and how it was arrived at."""

    content: dict[str, Any]  # as in the file, with a stand-in for each open choice
    choices: Choices
    tables: list[tuple[Survey, str]]  # each with what it holds; that of the outcome comes first
    remarks: list[str] = field(default_factory=list)


def draft(sources: Sequence[Source], choices: Choices) -> Draft:
    """Tell history from tests and limits, and give each column its role."""
    found = Draft({}, choices, [])
    surveys = _surveys(sources, found.remarks)
    for survey in surveys:
        _account_for_repeats(survey, found.remarks)
    kinds = {survey: companions.kind_of(survey) for survey in surveys}
    if not any(survey.may_hold_spend for survey in surveys if kinds[survey] is None):
        # Budgets are then the only record of what was spent.
        kinds = {survey: None if kind == "media plan" else kind for survey, kind in kinds.items()}
    histories = [survey for survey in surveys if kinds[survey] is None]
    _refuse_unknown_flags(histories, choices)
    histories, others = _keyed(histories, choices, surveys)
    _add_markets(found, histories)
    for survey in (survey for survey in surveys if kinds[survey]):
        _add_companion(found, survey, kinds[survey])
    for survey in others:
        names_levers = companions.lever_column(survey, found.content["markets"]["levers"])
        are_tests = names_levers and speaks_of_tests([survey.stem, *survey.codes])
        _add_companion(found, survey, "readouts" if are_tests else None)
    limits = found.content.pop("limits", None)
    found.content["budget"] = {"limits": limits} if limits else {}
    return found


def _add_markets(found: Draft, histories: list[Survey]) -> None:
    main, levers = find_measures(histories, found.choices)
    others = [survey for survey in histories if survey is not main]
    for survey in others:
        if "city" in survey.layout and "city" not in main.layout:
            city = survey.layout.pop("city")
            survey.layout["summed_over"] = [city, *survey.layout.get("summed_over", [])]
            survey.assign(city, "summed over", f"{main.name} has no cities")
    further = further_keys(main, histories, found.choices)
    needed = (LEVER, MAYBE_LEVER, "spend", CONTEXT, "value", STEP, OTHER_OUTCOME, "country")
    joined = [survey for survey in others if survey.having(*needed)]
    used = [main, *joined]
    planned = [value for survey in used for value in _unreal(survey)]
    outcome = main.having("outcome")[0]
    markets = _section(main) | {"outcome": outcome, "levers": levers} | further
    markets["context"] = [column for survey in used for column in survey.having(CONTEXT)]
    exposure: dict[str, str] = {}
    for survey in used:
        if (value := survey.having("value")) and "outcome" not in further:
            markets["value"] = value[0]
        if "currency" in survey.layout and len(survey.values(survey.layout["currency"])) > 1:
            markets["outcome_is_money"] = None  # no name tells: `bookings` may be either
        if ("", "levers") not in found.choices.open:
            exposure |= paired_exposures(survey, levers)
    if planned:
        rows = listing(map(repr, planned))
        found.remarks.append(f"The rows of {rows} are not actual, so excluded.")
    optional = {"exposure": exposure, "join": [*map(_section, joined)], "exclude": planned}
    found.content["markets"] = markets | {key: value for key, value in optional.items() if value}
    found.tables += [(s, "history" if s in used else "not used") for s in (main, *others)]


def _add_companion(found: Draft, survey: Survey, kind: companions.Kind | None) -> None:
    """A table of tests, of experiments' unit rows or of limits. Only tests may be in several."""
    source = survey.table.source
    if kind == "media plan":
        # It may be last year's, or a draft, so whether plans start from it is the user's choice.
        found.remarks.append(
            f"{survey.name} is a media plan, so it is neither history nor tests. To measure plans "
            "against it, name it as `budget.reference`."
        )
        return
    is_further = kind in found.content
    if kind is None or (is_further and (kind != "readouts" or source.sheet)):
        why = f"only one table of {kind} is read" if kind else "nothing ties it to the history"
        found.remarks.append(f"{survey.name} is left out: {why}.")
        return
    survey.roles = {}
    survey.layout = {}
    markets = found.content["markets"]
    outcome = markets["outcome"]
    first = outcome if isinstance(outcome, str) else next(iter(outcome))
    settings = companions.settings(survey, kind, first, markets["levers"])
    if is_further:
        found.content[kind].setdefault("also", []).append(source.path)
    else:
        found.content[kind] = _section(survey) | settings
    found.tables.append((survey, kind))


def _account_for_repeats(survey: Survey, remarks: list[str]) -> None:
    """A header that comes twice cannot be named in a configuration."""
    header = survey.table.bodies[0].header
    for name in dict.fromkeys(h for h in header if h and header.count(h) > 1):
        finding = f"{survey.name} has {header.count(name)} columns named {name!r}"
        if names.is_money(name) or names.is_outcome(name) or names.is_medium(name):
            raise InputError(f"{finding}. Give each a name of its own, in one row of headers.")
        remarks.append(f"{finding}, which are left out.")


def _section(survey: Survey) -> dict[str, Any]:
    source = survey.table.source.model_dump(exclude_defaults=True)
    return {"path": source["path"]} | source | survey.layout


def _unreal(survey: Survey) -> list[str]:
    """The values that mark rows which never happened: `Budget` beside `Actual`, or `Failed`."""
    found = []
    for column in survey.keys:
        if any(re.fullmatch("actuals?|ist|reel|real", v.lower()) for v in survey.values(column)):
            found += [value for value in survey.values(column) if says(value, "planned")]
    for column in survey.texts if survey.is_ledger else ():
        if "status" in words(column) and (
            void := [v for v in survey.texts[column] if says(v, "void")]
        ):
            survey.layout["summed_over"] = [*survey.layout.get("summed_over", []), column]
            survey.assign(column, "summed over", "some of its rows did not go through")
            found += void
    return found


def _surveys(sources: Sequence[Source], remarks: list[str]) -> list[Survey]:
    """One for each file, or for each sheet of a workbook that has several."""
    surveys = []
    for source in sources:
        titles = [] if source.sheet else files.sheet_names(source.path)
        if not titles[1:]:
            surveys.append(Survey.of(source))
            continue
        for title in titles:
            try:
                surveys.append(Survey.of(source.model_copy(update={"sheet": title})))
            except InputError as error:
                remarks.append(f"Left out: {error}")
    return surveys


def _refuse_unknown_flags(surveys: list[Survey], choices: Choices) -> None:
    headers = [column for survey in surveys for column in survey.codes]
    texts = {spellings.fold(t) for s in surveys for texts in s.texts.values() for t in texts}
    stems = {spellings.fold(survey.stem) for survey in surveys}
    problems = [
        f"--{key} names {name!r}, which is no column. "
        + (GIVE_A_COUNTRY if key == "country" else suggest(name, headers))
        for key, given in choices.given.items()
        for name in given
        if headers
        and not any(survey.find(name) for survey in surveys)
        and not (name == NONE and key not in ("week", "outcome", "levers", "spend"))
        and not (key == "levers" and spellings.fold(name) in texts | stems)
        and not (key == "country" and is_country(name))
    ]
    if problems:
        raise InputError(*problems)


def _keyed(
    surveys: list[Survey], choices: Choices, everything: list[Survey]
) -> tuple[list[Survey], list[Survey]]:
    """The tables of history, with their keys; and the tables that turn out to be none."""
    surveys = _stacked(surveys)
    for survey in surveys:
        if len(survey.codes):
            find_period(survey, choices)
    least = MIN_PERIODS if surveys[1:] else 1
    dated = [s for s in surveys if s.when is not None and s.when.nunique() >= least]
    # A long table of spend is a history, whose lever would be lost with its dates.
    lost = [s for s in surveys if s.when is None and len(s.codes) > companions.FEW]
    lost = [s for s in lost if any(map(names.is_plain_money, s.numbers))]
    if lost or not dated:
        surveys = lost or surveys
        if not surveys:
            found = listing(f"{s.name} holds {companions.kind_of(s)}" for s in everything)
            raise InputError(f"{found or 'No sheet has a table'}. Name the table of history too.")
        if not any(len(survey.codes) for survey in surveys):
            raise InputError(f"{surveys[0].name} has a header and no rows. Add the history.")
        raise InputError(
            f"{listing(s.name for s in surveys)}: no column has dates or week numbers. Give each "
            "period a row, dated as 2025-03-31, or name the column with --week and --date-format. "
            "If there is a column for each date, transpose or unpivot it. If the columns are split "
            "wrongly, pass --separator."
        )
    cities: set[str] = set()
    undated = [survey for survey in surveys if survey.when is None and len(survey.codes)]
    for survey in [*sorted(dated, key=lambda s: len(s.codes)), *undated]:
        find_keys(survey, choices, cities, [other for other in dated if other is not survey])
        for column in survey.having("city") if survey in dated else ():
            cities |= set(map(spellings.fold, survey.values(column)))
        drop_counters(survey, [c for key in choices.given for c in survey.given(choices, key)])
    by_city = [
        survey
        for survey in undated
        if survey.keys
        and survey.keys == survey.having("city")
        and cities & set(map(spellings.fold, survey.values(survey.keys[0])))
    ]
    return dated + by_city, [survey for survey in surveys if survey not in dated + by_city]


def _stacked(surveys: list[Survey]) -> list[Survey]:
    """Files with the same columns are one table, unless each is a platform of its own.

    Platforms share their dates and places, whatever their campaigns are called.
    """
    # Where no other table is there, each has its own outcome, so they can only be one table.
    is_all = len({frozenset(survey.codes) for survey in surveys}) == 1
    groups: dict[object, list[Survey]] = {}
    for survey in surveys:
        media = [word for word in words(survey.stem) if says(word, "medium")]
        if is_all or any(says(column, "channel") for column in survey.texts):
            media = []
        kind = (frozenset(survey.codes), survey.table.source.sheet, *media)
        groups.setdefault(kind, []).append(survey)
    found = []
    for first, *rest in groups.values():
        also = [survey.table.source.path for survey in rest]
        whole = Survey.of(Layout(**first.table.source.model_dump(), also=also)) if rest else first
        found += [first, *rest] if rest and _overlap(whole, is_all) else [whole]
    return found


def _overlap(whole: Survey, by_campaign: bool) -> bool:
    """Whether each file has many of another's dates and labels, or there are no dates."""
    trial = replace(whole, roles={}, layout={}, _groups={})
    find_period(trial, Choices())
    if trial.when is None:
        return True
    labels = [c for c in trial.free(trial.texts) if by_campaign or not names.is_within_platform(c)]
    rows = pd.DataFrame({"key": trial.groups(labels, dated=True), "file": whole.table.files})
    once = rows.drop_duplicates()
    return bool(once["key"].duplicated(keep=False).groupby(once["file"]).mean().min() > 0.25)
