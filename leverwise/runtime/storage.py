"""Files on a local disk or in object storage, behind one small set of verbs."""

import hashlib
import json
import math
import os
import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

Content = TypeVar("Content")


def is_remote(location: str) -> bool:
    return "://" in location


def locate(location: str) -> tuple[Any, str]:
    """The fsspec file system that holds `location`, and its path there."""
    if is_remote(location):
        return fsspec.core.url_to_fs(location, use_listings_cache=False)
    return LocalFileSystem(), str(Path(location).absolute())


def absolute(location: str) -> str:
    return location.rstrip("/") if is_remote(location) else os.path.abspath(location)  # noqa: PTH100


def under(folder: str, files: Mapping[str, Content]) -> dict[str, Content]:
    return {f"{folder}/{name}": content for name, content in files.items()}


def exists(location: str) -> bool:
    files, path = locate(location)
    return bool(files.exists(path))


def children(location: str) -> list[str]:
    """The sorted names in a folder; none if it does not exist."""
    files, path = locate(location)
    if not files.isdir(path):
        return []
    return sorted(Path(name).name for name in files.ls(path, detail=False))


def read(location: str) -> bytes:
    files, path = locate(location)
    with files.open(path, "rb") as file:
        return bytes(file.read())


def digest(location: str) -> str:
    files, path = locate(location)
    with files.open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write(location: str, content: bytes) -> None:
    """Write a file so that a reader sees all of the old content or all of the new."""
    if is_remote(location):
        _put(location, content)
    else:
        write_together({absolute(location): content})


def write_together(
    contents: Mapping[str, bytes | None], commit: Callable[[], None] = lambda: None
) -> None:
    """Draft every file, call `commit`, and only then put them in place, in order.

    All that can run out of room happens before any file changes. None deletes a file.
    """
    drafts = {
        location: "{}{}.{}.draft".format(*location.rpartition("/"))
        for location, content in contents.items()
        if content is not None
    }
    try:
        for location, draft in drafts.items():
            _put(draft, contents[location] or b"")
        commit()
        for location in contents:
            if location in drafts:
                _move(drafts.pop(location), location)
            else:
                remove(location)
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                remove(draft)


def _put(location: str, content: bytes) -> None:
    files, path = locate(location)
    if is_remote(location):
        files.pipe_file(path, content)
        return
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with Path(path).open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _move(source: str, target: str) -> None:
    files, path = locate(source)
    if is_remote(source):
        files.cp_file(path, locate(target)[1])
        files.rm_file(path)
    else:
        Path(path).replace(locate(target)[1])


def remove(location: str) -> None:
    """Delete a file or a folder, if it is there."""
    files, path = locate(location)
    if not is_remote(location) and Path(path).is_dir():
        shutil.rmtree(path)
    elif not is_remote(location):
        Path(path).unlink(missing_ok=True)
    elif files.exists(path):
        files.rm(path, recursive=True)


def upload(folder: Path, location: str) -> None:
    """Copy a local folder's files to `location`."""
    for file in sorted(folder.rglob("*")):
        if file.is_file():
            write(f"{location}/{file.relative_to(folder).as_posix()}", file.read_bytes())


def download(location: str, folder: Path) -> None:
    """Copy the files under `location` into a local folder."""
    files, path = locate(location)
    for name in files.find(path):
        target = folder / Path(name).relative_to(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        files.get_file(name, str(target))


def to_json(content: Any, indent: int | None = 2) -> str:
    """Strict JSON: NumPy values become plain ones, and NaN becomes null."""
    return json.dumps(_plain(content), indent=indent, ensure_ascii=False, allow_nan=False)


def read_json(location: str | Path) -> Any:
    return json.loads(read(str(location)))


def write_json(location: str | Path, content: Any) -> None:
    write(str(location), json_bytes(content))


def json_bytes(content: Any) -> bytes:
    return (to_json(content) + "\n").encode()


def flattened(content: Mapping[str, Any], depth: int) -> dict[str, Any]:
    """Nested keys, down to `depth` of them, joined by dots."""
    flat: dict[str, Any] = {}
    for name, value in content.items():
        if isinstance(value, Mapping) and depth > 1:
            flat |= {f"{name}.{key}": item for key, item in flattened(value, depth - 1).items()}
        else:
            flat[name] = value
    return flat


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if hasattr(value, "strftime"):
        return value.strftime("%Y-%m-%d")
    return value
