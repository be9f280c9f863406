"""What every section of the configuration has in common."""

import json
from datetime import date
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, SecretStr

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Share = Annotated[float, Field(ge=0, le=1)]


def _as_text(day: object) -> object:
    if isinstance(day, date):
        return f"{day:%Y-%m-%d}"
    return str(day) if isinstance(day, int) else day


Day = Annotated[str, BeforeValidator(_as_text)]  # a date or a week's number: see `Calendar.day`


def _as_json(value: object) -> object:
    return value if isinstance(value, str | SecretStr) else json.dumps(value, default=str)


# For a database's driver. Each value is kept as secret text, which `databases` reads back.
ConnectArgs = dict[str, Annotated[SecretStr, BeforeValidator(_as_json)]]


class Section(BaseModel):
    """A part of the configuration, in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
