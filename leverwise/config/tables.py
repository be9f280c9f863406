"""The sections that say where each table is, and what its columns mean."""

import codecs
from typing import Annotated, Literal

from pydantic import Field, field_validator

from leverwise.config.section import Section

MAX_LEVERS = 12


class Source(Section):
    """Where a table is, and the settings that settle what its file leaves ambiguous."""

    path: str = Field(min_length=1)
    date_format: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError("it is not an encoding; try utf-8 or cp1252") from None


class Markets(Source):
    week: str = "week"
    city: str = "city"
    outcome: str = "outcome"
    levers: list[str] = Field(min_length=1, max_length=MAX_LEVERS)
    context: list[str] = Field(default=[], max_length=100)
    region: str | None = None
    max_jump: Annotated[float, Field(gt=1)] = 20.0


class Experiments(Source):
    covariates: list[str] = []


class Readouts(Source):
    """Finished market-level tests."""
