"""Files on a local disk or in object storage, behind one small set of verbs."""

import json
import math
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem


def is_remote(location: str) -> bool:
    return "://" in location


def locate(location: str) -> tuple[Any, str]:
    """The fsspec file system that holds `location`, and its path there."""
    if is_remote(location):
        return fsspec.core.url_to_fs(location, use_listings_cache=False)
    return LocalFileSystem(), str(Path(location).absolute())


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


def write(location: str, content: bytes) -> None:
    """Write a file so that a reader sees all of the old content or all of the new."""
    files, path = locate(location)
    if is_remote(location):
        files.pipe_file(path, content)
        return
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with draft.open("wb") as file:
            file.write(content)
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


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
    write(str(location), (to_json(content) + "\n").encode())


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
