"""A draft as commented YAML."""

import math
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import yaml

from leverwise.config.tables import OPEN
from leverwise.guessing.choices import Question
from leverwise.guessing.draft import Draft
from leverwise.guessing.survey import LEFT_OUT, Survey

COMMENTS = {
    "also": "more files of the same kind",
    "week_ending": "each date is its week's last day",
    "add_repeats": "rows that no column tells apart are added up",
    "channel": "names each row's lever",
    "campaign": "each one that still runs gets a budget",
    "reported": "what the platform says that each row earned",
    "reported_is_money": "it seems to be in another unit than the outcome",
    "currency": "several need `rates`, each one's worth in the plan's: {EUR: 1, USD: 0.9}",
    "outcome_is_money": "with `rates`: true if it is money, to convert too; false if a count",
    "columns": "the file's header for each name",
    "outcome": "what to maximise",
    "through": "steps on the way to it",
    "country": "its holidays are known, past and planned",
    "levers": "money that you decide",
    "context": "only what is known before the period starts",
    "value": "what one unit of the outcome is worth",
    "exposure": "what the money bought: the effect is of that",
    "national": "bought once, and repeated on every city's row",
    "exclude": "rows to leave out: sums of others, or what is not actual",
    "partial_period": "where the last period seems only partly in",
    "covariates": "known before each experiment",
    "allow_observational": "true: plan on correlations where no test can judge the model",
}
WITHOUT_TESTS = """\
# readouts:  # finished tests: lever, city, start, end, spend, lift, std_error
#   path: tests.csv"""


def configuration_text(draft: Draft, relative: Callable[[str], str]) -> str:
    """`relative` gives a file's path from the configuration's folder."""
    content = draft.content
    surveys = [survey for survey, _ in draft.tables]

    def section(keys: Mapping[str, Any], indent: str, main: bool = False) -> Iterator[str]:
        survey = _survey_of(keys, surveys)
        for key, value in keys.items():
            table = "" if main and key in ("outcome", "levers", "value") else survey and survey.name
            if question := draft.choices.open.get((table or "", key)):
                yield f"{indent}{key}: {_flow({OPEN: question.options})}  # {question.text}"
            elif key == "join":
                yield f"{indent}join:  # matched on period and city"
                for layout in value:
                    first, *rest = section(layout, indent + "    ")
                    yield from [f"{indent}  - {first.lstrip()}", *rest]
            elif key == "limits":
                yield from [f"{indent}limits:", *section(value, indent + "  ")]
            else:
                if key in ("path", "also"):
                    value = relative(value) if key == "path" else [*map(relative, value)]
                comment = f"  # {COMMENTS[key]}" if key in COMMENTS else ""
                yield f"{indent}{key}: {_flow(value)}{comment}"
        if survey and (unused := survey.having(LEFT_OUT)):
            text = f"Left out: {', '.join(map(_flow, unused))}"
            start = f"{indent}# "
            yield from textwrap.wrap(text, 100, initial_indent=start, subsequent_indent=start)

    lines = ["# Written by `leverwise init`. Check the outcome and levers; then `leverwise check`."]
    lines += ["markets:", *section(content["markets"], "  ", main=True)]
    lines += [f"  # {offer(question)}" for question in draft.choices.offered]
    if "experiments" in content:
        lines.append("experiments:  # if units compete with one another, add `marketplace`")
        lines += section(content["experiments"], "  ")
    if "readouts" in content:
        lines += ["readouts:", *section(content["readouts"], "  ")]
    elif "experiments" not in content:
        lines.append(WITHOUT_TESTS)
    lines += ["budget:", "  # total: 100000  # by default, the reference's total"]
    lines += section(content["budget"], "  ")
    lines += ["gate:", *section(content.get("gate", {"allow_observational": False}), "  ")]
    return "\n".join(lines) + "\n"


def offer(question: Question) -> str:
    """A question that needs no answer, with the key and the flag that give one."""
    key = "`outcome: {a: 1, b: 0.8}`" if question.key == "other-outcomes" else f"`{question.key}`"
    options = _flow(question.options[:-1])
    return f"{question.text} Perhaps {options}. Set {key}, or pass --{question.key}."


def _survey_of(keys: Mapping[str, Any], surveys: list[Survey]) -> Survey | None:
    place = keys.get("path"), keys.get("sheet")
    return next((s for s in surveys if (s.table.source.path, s.table.source.sheet) == place), None)


def _flow(value: Any) -> str:
    """On one line. It is dumped within a list, since a lone scalar would be a whole document."""
    style: dict[str, Any] = {"default_flow_style": True, "sort_keys": False, "width": math.inf}
    return (
        "" if value is None else yaml.safe_dump([value], allow_unicode=True, **style).strip()[1:-1]
    )
