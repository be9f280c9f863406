"""The views and services of one configuration, as plain data. Reading it needs no Feast.

A view is named after its definition, so other levers make another view, and a service never
changes under a model that was trained on it.
"""

import hashlib
import re
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from leverwise import records
from leverwise.inputs.features import recent_columns
from leverwise.inputs.plans import plan_columns
from leverwise.runtime import storage
from leverwise.runtime.layout import Own
from leverwise.tables.markets import Schema

TIMESTAMP = "known_at"
WITHIN_PERIOD = 6  # days, which is under any period: one's rows never stand in for the next's
FOREVER = 0  # after a gap, the last summary is still the best that is known
# Feast and its stores make columns of these names, and its join drops those that end in `_y`.
_RESERVED = re.compile(
    rf"city|week|{TIMESTAMP}|event_(expire_)?timestamp|created_timestamp|entity_row_id|rn|.*_y",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Feature:
    """A feature's name in Feast, and the internal column that holds it."""

    name: str  # the user's, as nearly as Feast allows
    column: str  # of the feature frame
    text: bool
    description: str


@dataclass(frozen=True)
class View:
    """A Feast feature view."""

    name: str
    kind: str  # "recent", "context" or "plans"
    features: list[Feature]
    days_to_live: int
    description: str

    @property
    def columns(self) -> dict[str, str]:
        return {feature.name: feature.column for feature in self.features}


@dataclass(frozen=True)
class Catalog:
    """The views by name, and each service's features by view."""

    views: dict[str, View] = field(default_factory=dict)
    services: dict[str, dict[str, list[str]]] = field(default_factory=dict)  # views, their fields

    @classmethod
    def read(cls, folder: str) -> Self:
        if not storage.exists(f"{folder}/catalog.json"):
            return cls()
        stored = storage.read_json(f"{folder}/catalog.json")
        records.require_format(stored["format"], "The feature store")
        views = {
            name: View(**view | {"features": [Feature(**each) for each in view["features"]]})
            for name, view in stored["views"].items()
        }
        return cls(views, stored["services"])

    def write(self, folder: str) -> None:
        storage.write_json(f"{folder}/catalog.json", {"format": records.FORMAT, **asdict(self)})

    def __or__(self, other: "Catalog") -> "Catalog":
        return Catalog(self.views | other.views, self.services | other.services)


def repository(home: str, name: str) -> str:
    """The folder of one configuration's Feast repository."""
    return Own.FEATURES.of(home, name)


def catalog_of(schema: Schema) -> Catalog:
    """The views of these columns, and the one service that joins them."""
    noun, taken = schema.calendar.noun, set[str]()
    kinds = {
        "context": (schema.context_columns, WITHIN_PERIOD, f"Known before a {noun} starts"),
        "recent": (recent_columns(schema), FOREVER, f"Known once a {noun} has ended"),
        "plans": (plan_columns(schema), WITHIN_PERIOD, f"The plan published for a past {noun}"),
    }
    views = []
    for kind, (columns, days, description) in kinds.items():
        if features := [_feature(column, schema, taken) for column in columns]:
            name = f"{kind}_{_digest([schema.digest(), list(map(asdict, features)), days])}"
            views.append(View(name, kind, features, days, description))
    fields = {view.name: list(view.columns) for view in views}
    return Catalog({view.name: view for view in views}, {f"plan_{_digest(fields)}": fields})


def _feature(column: str, schema: Schema, taken: set[str]) -> Feature:
    words = schema.labels()
    for i, lever in enumerate(schema.levers):
        words |= {f"plan_{i}": f"budget_{lever}", f"nudge_{i}": f"nudge_{lever}"}
    label = re.sub(r"outcome$|[a-z]+_\d+$", lambda found: words.get(found[0], found[0]), column)
    name = re.sub(r"[\W_]+", "_", label).strip("_") or column
    while _RESERVED.fullmatch(name) or name.casefold() in taken:
        name += "_"
    taken.add(name.casefold())
    return Feature(name, column, column in schema.category_columns, label)


def _digest(content: Any) -> str:
    return hashlib.sha256(storage.json_bytes(content)).hexdigest()[:8]
