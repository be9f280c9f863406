"""Finished work, kept by the content of its inputs, so that no path can hide a change."""

import hashlib
import io
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from leverwise.components.events import emit
from leverwise.model_registry import code
from leverwise.runtime import storage


class Entry:
    """A step's result for one `key`, of folders and JSON values. Only the latest is kept."""

    def __init__(self, home: str, name: str, step: str, key: Sequence[object]) -> None:
        parts = [_digest(_files(part)) if isinstance(part, Path) else part for part in key]
        self.step, self._folder = step, f"{home}/cache/{name}/{step}"
        self._name = hashlib.sha256(storage.json_bytes([_code(), parts])).hexdigest() + ".zip"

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
