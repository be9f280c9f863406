"""Dataclasses saved as folders of JSON, NumPy and Parquet files: versioned, and never pickled."""

import dataclasses
import json
import typing
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from leverwise.errors import LeverwiseError

FORMAT = 2
Record = TypeVar("Record")


def require_format(found: object, what: str) -> None:
    """Refuse stored state that a later release wrote, before anything misreads it."""
    if found not in range(1, FORMAT + 1):
        raise LeverwiseError(
            f"{what} has format {found}, and this release reads up to format {FORMAT}. "
            "Upgrade Leverwise to open it."
        )


def save(record: Any, folder: Path) -> None:
    """Write each field as an array, a table, a nested record or a JSON value."""
    folder.mkdir(parents=True, exist_ok=True)
    values: dict[str, Any] = {}
    for field in dataclasses.fields(record):
        name, value = field.name, getattr(record, field.name)
        if isinstance(value, np.ndarray):
            np.save(folder / f"{name}.npy", value, allow_pickle=False)
        elif isinstance(value, pd.DataFrame):
            value.to_parquet(folder / f"{name}.parquet", index=False)
        elif dataclasses.is_dataclass(value):
            save(value, folder / name)
        else:
            values[name] = value
    text = json.dumps({"format": FORMAT, "values": values}, indent=1)
    (folder / "record.json").write_text(text, encoding="utf-8")


def load(kind: type[Record], folder: Path) -> Record:
    """Read what `save` wrote. A field that is not stored takes its default."""
    stored = json.loads((folder / "record.json").read_text(encoding="utf-8"))
    require_format(stored["format"], f"The stored {kind.__name__}")
    values = stored["values"]
    for name, hint in typing.get_type_hints(kind).items():
        if (path := folder / f"{name}.npy").exists():
            values[name] = np.load(path, allow_pickle=False)
        elif (path := folder / f"{name}.parquet").exists():
            values[name] = pd.read_parquet(path)
        elif (folder / name).is_dir():
            options = (hint, *typing.get_args(hint))
            nested: Any = next(option for option in options if dataclasses.is_dataclass(option))
            values[name] = load(nested, folder / name)
    return kind(**values)
