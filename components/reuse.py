"""Finished work, kept by the content of its inputs, so that no path can hide a change."""

import hashlib
import io
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import leverwise
from leverwise.components.events import emit
from leverwise.runtime import storage


class Entry:
    """A step's result for one `key`, of folders and JSON values. Only the latest is kept."""

    def __init__(self, home: str, step: str, key: Sequence[object]) -> None:
        parts = [_digest(part) if isinstance(part, Path) else part for part in key]
        self.step, self._folder = step, f"{home}/cache/{step}"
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
            for file in _files(source):
                archive.write(file, file.relative_to(source))
        with suppress(OSError):  # it only saves time
            storage.remove(self._folder)
            storage.write(f"{self._folder}/{self._name}", buffer.getvalue())

    def fill(self, target: Path, work: Callable[[], None]) -> None:
        """Restore the result into `target`, or have `work` write it there."""
        target.mkdir(parents=True, exist_ok=True)
        if self.restore(target):
            emit(self.step, "reused")
            return
        storage.remove(self._folder)  # the work may change a store that the old entry stood for
        work()
        self.keep(target)


def _files(folder: Path, pattern: str = "*") -> list[Path]:
    return sorted(file for file in folder.rglob(pattern) if file.is_file())


def _digest(folder: Path, pattern: str = "*") -> str:
    digest = hashlib.sha256()
    for file in _files(folder, pattern):
        digest.update(file.name.encode() + file.read_bytes())
    return digest.hexdigest()


@cache
def _code() -> list[str]:
    """In a checkout, the components are beside the library and not inside it."""
    return [_digest(Path(file).parent, "*.py") for file in (leverwise.__file__, __file__)]
