"""Failures in the words of the pages, where the terminal's would name a key or a pattern."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

# What each setting that a page can change is called there.
CONTROLS = {
    "total": "the total",
    "figure": "the figure to aim for",
    "change": "the change to the total",
    "start": "the first day",
    "end": "the last day",
    "weeks": "the period",
    "risk": "the caution",
    "max_change": "the largest move",
    "rules": "the list of limits",
}
FIELDS = {
    "name": "Give the scenario a name, of at most 80 characters.",
    "reason": "Give your reason, in at most 800 characters. It is recorded with the decision.",
    "by": "Give your name, in at most 80 characters.",
}
SETTING = re.compile(rf"`?(?:budget\.|(?<=The scenario: ))({'|'.join(CONTROLS)})\b`?")


def plainly(problem: str) -> str:
    """With each setting that the page Ask has under its name there."""
    said = SETTING.sub(lambda found: CONTROLS[found[1]], problem)
    said = said.replace("give --despite-changes", "tick the box to approve it all the same")
    return said[:1].upper() + said[1:] if SETTING.match(problem) else said


def of_fields(errors: Iterable[Mapping[str, Any]]) -> list[str]:
    """For the fields of a request that were refused."""
    damaged = "This address or form is incomplete. Go back, and load that page again."
    said = (FIELDS.get(e["loc"][-1], damaged) if e["loc"][0] == "body" else damaged for e in errors)
    return list(dict.fromkeys(said))
