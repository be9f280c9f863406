"""Files on a local disk or in object storage, behind one small set of verbs."""

import glob
import hashlib
import json
import math
import os
import secrets
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import fsspec
from filelock import FileLock
from fsspec.implementations.local import LocalFileSystem

from leverwise.errors import DamagedError, InputError, LeverwiseError, StorageError

Content = TypeVar("Content")
SETTLED_SECONDS = 2.0  # the coarsest tick of a file system's clock
ABANDONED_SECONDS = 3600.0
DRIVERS = {"gs": "gcsfs", "gcs": "gcsfs", "abfs": "adlfs", "abfss": "adlfs", "az": "adlfs"}
# By location: the stamp that a file had when it was last hashed, and its digest then.
DIGESTS: dict[str, list[str]] = {}


def is_remote(location: str) -> bool:
    """Whether it is a URL, such as `s3://bucket/key`."""
    return "://" in location


def locate(location: str) -> tuple[Any, str]:
    """The fsspec file system that holds `location`, and its path there."""
    if not is_remote(location):
        return LocalFileSystem(), str(Path(location).absolute())
    scheme = location.partition("://")[0]
    try:
        fsspec.get_filesystem_class(scheme)
    except (ImportError, ValueError) as error:
        if scheme in DRIVERS or isinstance(error, ImportError):  # only adlfs tells fsspec of abfss
            remedy = f"Run `pip install {DRIVERS[scheme]}`." if scheme in DRIVERS else f"{error}."
            raise InputError(f"The driver for {scheme}:// is not installed. {remedy}") from None
        raise InputError(
            f"{scheme}:// is no kind of storage. Give a path, or an s3://, gs:// or abfs:// "
            "address. A database goes under `url`, with a `query`."
        ) from None
    return fsspec.core.url_to_fs(location, use_listings_cache=False)


@contextmanager
def reaching(location: str) -> Iterator[tuple[Any, str]]:
    """As `locate`, and any failure of object storage but a missing file is explained."""
    try:
        yield locate(location)
    except (FileNotFoundError, LeverwiseError):
        raise
    except Exception as error:  # each driver has kinds of its own
        if not is_remote(location):
            raise
        raise StorageError(
            f"{location} cannot be reached ({type(error).__name__}: {error!s:.300}). Check the "
            "store's endpoint, its certificate, and this user's keys and rights."
        ) from error


def details(location: str) -> dict[str, Any]:
    """The `type` ("file" or "directory") and `size` of what is there; empty if nothing is.

    fsspec's own `isfile` and `exists` also say no where the store cannot be reached.
    """
    with suppress(FileNotFoundError, NotADirectoryError), reaching(location) as (files, path):
        return dict(files.info(path))
    return {}


def absolute(location: str) -> str:
    """The same place, whatever the working folder."""
    return location.rstrip("/") if is_remote(location) else os.path.abspath(location)  # noqa: PTH100


def address(path: str, beside: str) -> str:
    """The location of a `path` on the file system that holds the location `beside`."""
    if not is_remote(beside):
        return path
    scheme, _, rest = beside.partition("://")
    authority = rest.partition("/")[0]
    if "@" in authority:  # a path lacks the account of `abfs://container@account`
        return f"{scheme}://{authority}/{path.partition('/')[2]}"
    return f"{scheme}://{path}"


def under(folder: str, files: Mapping[str, Content]) -> dict[str, Content]:
    """The same files, with each name put inside `folder`."""
    return {f"{folder}/{name}": content for name, content in files.items()}


def exists(location: str) -> bool:
    return bool(details(location))


def is_file(location: str) -> bool:
    return details(location).get("type") == "file"


def is_folder(location: str) -> bool:
    return details(location).get("type") == "directory"


def children(location: str) -> list[str]:
    """The sorted names in a folder; none if it does not exist."""
    if not is_folder(location):
        return []
    with reaching(location) as (files, path):
        return sorted(Path(name).name for name in files.ls(path, detail=False))


def read(location: str) -> bytes:
    with reaching(location) as (files, path), files.open(path, "rb") as file:
        return bytes(file.read())


def digest(location: str) -> str:
    """The SHA-256 of a file, which is read only if it may have changed since the last time."""
    with reaching(location) as (files, path), files.open(path, "rb") as file:
        stamp = _stamp(file, location)
        if stamp and (known := DIGESTS.get(location)) and known[0] == stamp:
            return known[1]
        found = hashlib.file_digest(file, "sha256").hexdigest()
    if stamp:
        DIGESTS[location] = [stamp, found]
    return found


def _stamp(file: Any, location: str) -> str | None:
    """Something that every later write will change, if the open file has such a thing."""
    if is_remote(location):
        known = getattr(file, "details", {})
        return known.get("ETag") or known.get("etag")
    status = os.fstat(file.fileno())
    if time.time() - status.st_ctime < SETTLED_SECONDS:  # another write may get the same time
        return None
    return f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def write(location: str, content: bytes) -> None:
    """Write a file so that a reader sees all of the old content or all of the new."""
    if is_remote(location):
        put(location, content)
    else:
        write_together({absolute(location): content})


def read_versioned(location: str) -> tuple[bytes, str] | None:
    """A file's content, and the token with which `swap` replaces it. None if there is no file."""
    with suppress(FileNotFoundError):
        token = _remote_token(location) if is_remote(location) else None
        with reaching(location) as (files, path):
            content = bytes(files.cat_file(path))
        if is_remote(location) and token != _remote_token(location):  # replaced meanwhile
            return read_versioned(location)
        return content, token or hashlib.sha256(content).hexdigest()
    return None


def swap(location: str, content: bytes, token: str | None) -> bool:
    """Write a file unless it has changed since it was read. Returns whether it was written.

    It is one atomic step on a disk, by a lock, and on S3, Google's storage and Azure's, by a
    conditional put. A store or a driver that has no such put compares first and writes next, so
    there two writers in the same moment can both succeed. If the network loses the answer to a
    put, the result may be False though it landed: read again.

    Args:
        location: The file.
        content: All that it is to hold.
        token: From `read_versioned`, or None if there must be no file yet. A file that returns
            to an earlier content may return to its token.
    """

    def is_unchanged() -> bool:
        found = read_versioned(location)
        return token == (found[1] if found else None)

    if not is_remote(location):
        with FileLock(hidden(absolute(location), "lock")):  # the system frees it after a kill
            if not is_unchanged():
                return False
            write(location, content)
            return True
    if not is_unchanged():
        return False
    try:
        with reaching(location) as (files, path):
            files.pipe_file(path, content, **_condition(location, token))
    except OSError:  # each driver reports a lost race in its own way, so ask the store
        if is_unchanged():
            raise
        return False
    return True


def _remote_token(location: str) -> str | None:
    """Google's conditions take a generation, and the others' an ETag."""
    known = details(location)
    return next((str(known[key]) for key in ("generation", "ETag", "etag") if known.get(key)), None)


def _condition(location: str, token: str | None) -> dict[str, Any]:
    """The arguments that make this driver's `pipe_file` depend on the token."""
    scheme = location.partition("://")[0]
    if token is None:
        return {"mode": "create"}
    if DRIVERS.get(scheme) == "gcsfs":
        return {"if_generation_match": int(token)}
    if DRIVERS.get(scheme) == "adlfs":
        from azure.core import MatchConditions

        return {"etag": token, "match_condition": MatchConditions.IfNotModified}
    return {"IfMatch": token} if scheme in ("s3", "s3a") else {}


def write_together(contents: Mapping[str, bytes | None]) -> None:
    """Draft every file, and only then put them in place, in order.

    All that can run out of room happens before any file changes. None deletes a file.
    """
    suffix = f"{secrets.token_hex(4)}.draft"  # so that two writers never share one
    drafts = {
        location: hidden(location, suffix)
        for location, content in contents.items()
        if content is not None
    }
    try:
        for location, draft in drafts.items():
            _sweep(location)
            put(draft, contents[location] or b"")
        for location in contents:
            if location in drafts:
                move(drafts[location], location)
                del drafts[location]
            else:
                remove(location)
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                remove(draft)


def hidden(location: str, suffix: str) -> str:
    """A place beside a file, from which one rename replaces it."""
    folder, slash, name = location.rpartition("/")
    return f"{folder}{slash}.{name}.{suffix}"


def _sweep(location: str) -> None:
    """Delete the drafts of a local file that killed writers left."""
    if not is_remote(location):
        path = Path(location)
        for draft in path.parent.glob(f".{glob.escape(path.name)}*.draft"):
            with suppress(OSError):
                if time.time() - draft.stat().st_mtime > ABANDONED_SECONDS:
                    draft.unlink()


def put(location: str, content: bytes) -> None:
    """Write a file that nobody reads yet."""
    if is_remote(location):
        with reaching(location) as (files, path):
            files.pipe_file(path, content)
        return
    Path(location).parent.mkdir(parents=True, exist_ok=True)
    with Path(location).open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def move(source: str, target: str) -> None:
    """Replace `target` in one step. The change outlasts a loss of power."""
    if is_remote(source):
        with reaching(source) as (files, path):
            files.cp_file(path, locate(target)[1])
            files.rm_file(path)
        return
    moved = Path(source).replace(target)
    with suppress(OSError):  # some file systems cannot sync a folder
        folder = os.open(moved.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def remove(location: str) -> None:
    """Delete a file or a folder, if it is there."""
    if not is_remote(location) and Path(location).is_dir():
        shutil.rmtree(location)
    elif not is_remote(location):
        Path(location).unlink(missing_ok=True)
    elif exists(location):
        with reaching(location) as (files, path):
            files.rm(path, recursive=True)


def upload(folder: Path, location: str) -> None:
    """Copy a local folder's files to `location`."""
    for file in sorted(folder.rglob("*")):
        if file.is_file():
            write(f"{location}/{file.relative_to(folder).as_posix()}", file.read_bytes())


def download(location: str, folder: Path) -> None:
    """Copy the files under `location` into a local folder."""
    with reaching(location) as (files, path):
        for name in files.find(path):
            target = folder / Path(name).relative_to(path)
            target.parent.mkdir(parents=True, exist_ok=True)
            files.get_file(name, str(target))


def to_json(content: Any, indent: int | None = 2) -> str:
    """Strict JSON: NumPy values become plain ones, and NaN becomes null."""
    return json.dumps(_plain(content), indent=indent, ensure_ascii=False, allow_nan=False)


def read_json(location: str | Path) -> Any:
    """Raises `DamagedError` if the file is not whole."""
    content = read(str(location))
    try:
        return json.loads(content)
    except ValueError:
        raise DamagedError(location) from None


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
    if hasattr(value, "get_secret_value"):
        return str(value)  # stars
    if hasattr(value, "strftime"):
        return value.strftime("%Y-%m-%d")
    return value
