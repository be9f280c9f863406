"""Dataclasses saved as folders of JSON, NumPy and Parquet files: versioned, and never pickled."""

import dataclasses
import json
import typing
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from leverwise.errors import DamagedError, LeverwiseError

FORMAT = 4
Record = TypeVar("Record")


def require_format(found: object, what: str) -> None:
    """Refuse stored state that a later release wrote, before anything misreads it."""
    if found not in range(1, FORMAT + 1):
        raise LeverwiseError(
            f"{what} has format {found}, and this release reads up to format {FORMAT}. "
            "Upgrade Leverwise to open it."
        )


class Stored(dict[str, Any]):
    """A record's fields as they were written."""

    format = FORMAT


def save(record: Any, folder: Path) -> None:
    """Write each field as an array, named arrays, a table, nested records or a JSON value."""
    folder.mkdir(parents=True, exist_ok=True)
    values: dict[str, Any] = {}
    for field in dataclasses.fields(record):
        name, value = field.name, getattr(record, field.name)
        if isinstance(value, np.ndarray):
            np.save(folder / f"{name}.npy", value, allow_pickle=False)
        elif isinstance(value, dict) and any(isinstance(v, np.ndarray) for v in value.values()):
            np.savez(folder / f"{name}.npz", **value)
        elif isinstance(value, pd.DataFrame):
            value.to_parquet(folder / f"{name}.parquet", index=False)
        elif dataclasses.is_dataclass(value):
            save(value, folder / name)
        elif isinstance(value, list) and value and all(map(dataclasses.is_dataclass, value)):
            for i, each in enumerate(value):
                save(each, folder / name / str(i))
        else:
            values[name] = value
    text = json.dumps({"format": FORMAT, "values": values}, indent=1)
    (folder / "record.json").write_text(text, encoding="utf-8")


def load(kind: type[Record], folder: Path) -> Record:
    """Read what `save` wrote. A field that is not stored takes its default.

    A class whose fields have changed since format n has `from_format_n`, which takes that format's
    fields and gives the next one's.
    """
    return built(kind, read(folder, kind.__name__))


def read(folder: Path, what: str) -> Stored:
    """The fields that `save` wrote, as they are. An error calls the record `what`."""
    written = _parsed(folder / "record.json")
    require_format(written["format"], f"The stored {what}")
    stored = Stored(written["values"])
    stored.format = written["format"]
    for path in folder.iterdir():
        if path.suffix in (".npy", ".npz", ".parquet"):
            stored[path.stem] = _parsed(path)
        elif (path / "record.json").exists():
            stored[path.name] = read(path, what)
        elif (path / "0" / "record.json").exists():
            count = len([*path.iterdir()])
            stored[path.name] = [read(path / str(i), what) for i in range(count)]
    return stored


def _parsed(file: Path) -> Any:
    try:
        if file.suffix == ".json":
            return json.loads(file.read_bytes())
        if file.suffix == ".parquet":
            return pd.read_parquet(file)
        if file.suffix == ".npy":
            return np.load(file, allow_pickle=False)
        with np.load(file, allow_pickle=False) as arrays:
            return dict(arrays)
    except (ValueError, EOFError, zipfile.BadZipFile):
        raise DamagedError(file) from None


def built(kind: type[Record], values: dict[str, Any]) -> Record:
    """A record from the fields that `read` gave, brought up to the present format."""
    for version in range(getattr(values, "format", FORMAT), FORMAT):
        values = getattr(kind, f"from_format_{version}", dict)(values)
    hints = typing.get_type_hints(kind)
    values = {name: value for name, value in values.items() if name in hints}
    for name, value in values.items():
        options = (hints[name], *typing.get_args(hints[name]))
        nested: Any = next((option for option in options if dataclasses.is_dataclass(option)), None)
        if nested and isinstance(value, dict):
            values[name] = built(nested, value)
        elif nested and isinstance(value, list):
            values[name] = [built(nested, v) if isinstance(v, Stored) else v for v in value]
    return kind(**values)
