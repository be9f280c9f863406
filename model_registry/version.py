"""A registered model version, and what its tags say of it."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from leverwise.runtime import storage
from leverwise.tables.markets import Schema

CHAMPION, CHALLENGER = "champion", "challenger"
LONGEST_TAG = 1000  # characters, in Unity Catalog
_PIECE = rf"\S(?:.{{0,{LONGEST_TAG - 2}}}\S)?"  # of a tag: there it may have no space at either end


@dataclass(frozen=True)
class Version:
    """One version of the student."""

    version: int
    aliases: list[str]
    created: str
    tags: dict[str, str]
    source: str  # where its files are
    run_id: str  # of its MLflow run

    @property
    def passed(self) -> bool:
        return self.tags.get("gate") == "passed"

    @property
    def checks(self) -> list[dict[str, Any]]:
        return list(json.loads(self.tags.get("gate_checks", "[]")))

    @property
    def observational(self) -> bool:
        """Whether it passed only by `gate.allow_observational`, with no return measured."""
        return self.passed and any(
            check["name"] == "marginal_efficiency" and check["value"] is None
            for check in self.checks
        )

    @property
    def wmape(self) -> float | None:
        return json.loads(self.tags.get("wmape", "null"))

    def fits(self, schema: Schema) -> bool:
        """Whether it was trained on these columns, and so can plan with them."""
        return self.tags.get("columns") == schema.digest()

    def describe(self) -> dict[str, Any]:
        tags = {name: value for name, value in self.tags.items() if name != "gate_checks"}
        head = {"version": self.version, "aliases": self.aliases, "created": self.created}
        return head | tags | {"wmape": self.wmape, "checks": self.checks}


def gate_tags(checks: list[dict[str, Any]], wmape: float) -> dict[str, str]:
    """The tags that `Version` reads its verdicts from."""
    return {
        "gate": "passed" if all(check["passed"] for check in checks) else "failed",
        "gate_checks": storage.to_json(checks, indent=None),
        "wmape": storage.to_json(wmape),
    }


def stamped(text: str) -> str:
    """After the present time, as a tag records an event."""
    return f"{datetime.now(UTC).isoformat(timespec='seconds')} {text}"


def split_tags(tags: Mapping[str, str]) -> dict[str, str]:
    """A value that is too long goes on in `<key>__1`, `<key>__2` and so on.

    It is cut within a word, so that no space is lost. Only if it has no such place is one dropped.
    """
    return {
        f"{key}__{number}" if number else key: piece
        for key, value in tags.items()
        for number, piece in enumerate(
            re.findall(rf"(?s){_PIECE}(?!\s+\S)|{_PIECE}", value) or [""]
        )
    }


def joined_tags(tags: Mapping[str, str]) -> dict[str, str]:
    """The inverse of `split_tags`."""
    whole = dict(tags)
    for key in tags:
        part = 1
        while f"{key}__{part}" in whole:
            whole[key] += whole.pop(f"{key}__{part}")
            part += 1
    return whole
