"""The keys that concern the platform, and not the method."""

import re

from pydantic import Field, field_validator

from leverwise.config.section import Section

_NAME = re.compile(r"([\w-]{1,60}\.[\w-]{1,60}\.)?[A-Za-z]\w{0,39}", re.ASCII)


class Mlflow(Section):
    experiment: str | None = Field(default=None, min_length=1)
    artifacts: str | None = None  # where a new experiment keeps its files

    @field_validator("artifacts")
    @classmethod
    def _the_same_from_everywhere(cls, place: str | None) -> str | None:
        if place is not None and not re.match(r"/|[a-z][a-z0-9+-]+:/", place):
            raise ValueError("give a URI such as s3://bucket/mlflow, or an absolute path")
        return place


class Feast(Section):
    """A team's own feature repository, and the features to take from it as context."""

    path: str = Field(min_length=1)  # the folder of its feature_store.yaml
    context: list[str] = Field(min_length=1, max_length=100)

    @field_validator("context")
    @classmethod
    def _references(cls, references: list[str]) -> list[str]:
        if not all(re.fullmatch(r"[^:]+:[^:]+", reference) for reference in references):
            raise ValueError("write each as view:feature, with no space after the colon")
        return references


class Platform(Section):
    name: str = "leverwise"
    mlflow: Mlflow = Mlflow()
    feast: Feast | None = None

    @field_validator("name")
    @classmethod
    def _usable_everywhere(cls, name: str) -> str:
        if not _NAME.fullmatch(name):
            raise ValueError(
                "use up to 40 letters, digits and underscores, starting with a letter; "
                "for Unity Catalog, write catalog.schema.name"
            )
        return name
