"""Finished work, kept by the content of its inputs, so that no path can hide a change."""

import hashlib
import io
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import BaseModel

from leverwise.components.events import emit
from leverwise.model_registry import code
from leverwise.runtime import storage
from leverwise.runtime.layout import Own


class Entry:
    """A step's result for one `key` of values that `_content` knows. Only the latest is kept."""

    def __init__(self, home: str, name: str, step: str, key: Sequence[object]) -> None:
        self.step = step
        self._folder = f"{Own.CACHE.of(home, name)}/{step}"
        self._name = digest_of([_code(), *key]) + ".zip"

    def restore(self, target: Path) -> bool:
        try:
            content = storage.read(f"{self._folder}/{self._name}")
            zipfile.ZipFile(io.BytesIO(content)).extractall(target)
        except (FileNotFoundError, zipfile.BadZipFile):
            return False
        return True

    def keep(self, source: Path) -> None:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, file in _files(source).items():
                archive.write(file, name)
        with suppress(OSError):  # it only saves time
            self.forget()
            storage.write(f"{self._folder}/{self._name}", buffer.getvalue())

    def forget(self) -> None:
        with suppress(FileNotFoundError):  # another command is doing the same
            storage.remove(self._folder)

    def fill(self, target: Path, work: Callable[[], None]) -> None:
        """Restore the result into `target`, or have `work` write it there."""
        target.mkdir(parents=True, exist_ok=True)
        if self.restore(target):
            emit(self.step, "reused")
            return
        self.forget()  # the work may change a store that the old entry stood for
        work()
        self.keep(target)


def digest_of(values: Sequence[object]) -> str:
    """It changes whenever one of the `values` does."""
    return hashlib.sha256(storage.json_bytes(_content([*values]))).hexdigest()


def _content(value: object) -> object:
    """A JSON value that changes whenever a folder, table, array, record or section does."""
    if isinstance(value, Path):
        return _digest(_files(value))
    if isinstance(value, pd.DataFrame):
        return [list(value), _content(pd.util.hash_pandas_object(value, index=False).to_numpy())]
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, BaseModel):
        return value.model_dump()
    if is_dataclass(value):
        return [_content(getattr(value, field.name)) for field in fields(value)]
    if isinstance(value, dict):
        return {name: _content(item) for name, item in value.items()}
    return [_content(item) for item in value] if isinstance(value, list) else value


def _files(folder: Path) -> dict[str, Path]:
    files = sorted(file for file in folder.rglob("*") if file.is_file())
    return {file.relative_to(folder).as_posix(): file for file in files}


def _digest(files: Mapping[str, Path]) -> str:
    digest = hashlib.sha256()
    for name, file in files.items():
        digest.update(name.encode() + hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()


@cache
def _code() -> list[str]:
    return [_digest(code.source_files()), *code.installed()]
