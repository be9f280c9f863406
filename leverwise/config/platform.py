"""The keys that concern the platform, and not the method."""

from typing import Annotated

from pydantic import Field

from leverwise.config.section import Section

Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,39}$")]


class Platform(Section):
    name: Name = "leverwise"
