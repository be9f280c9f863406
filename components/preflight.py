"""Whatever can stop a run's last steps, tried before its first."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass

from leverwise.components.job import Project
from leverwise.config import Config
from leverwise.errors import LeverwiseError, explain
from leverwise.model_registry.registry import Registry
from leverwise.runtime import storage


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    advice: str  # what was found and, after a failure, the remedy


def checks(project: Project, config: Config) -> list[Check]:
    """Try each store as a run would use it. A failure is a result, and never an exception."""

    def registry() -> str:
        return f"It holds {len(Registry(config.name, project.home).versions())} versions."

    return [
        _attempt("state folder", lambda: _writable(project.home)),
        _attempt("output folder", lambda: _writable(project.out)),
        _attempt("model registry", registry),
    ]


def require(project: Project, config: Config) -> None:
    if failures := [check.advice for check in checks(project, config) if not check.passed]:
        raise LeverwiseError("\n".join(dict.fromkeys(failures)))


def _attempt(name: str, probe: Callable[[], str]) -> Check:
    try:
        return Check(name, True, probe())
    except Exception as error:
        return Check(name, False, explain(error))


def _writable(folder: str) -> str:
    place = folder
    while not storage.is_remote(place) and not storage.exists(place):  # leave no folder behind
        place = place.rpartition("/")[0] or "/"
    probe = f"{place}/.probe-{secrets.token_hex(4)}"
    try:
        storage.write(probe, b"")
        storage.remove(probe)
    except OSError as error:
        raise LeverwiseError(
            f"{folder} cannot be written: {error.strerror or error}. Allow writing and deleting "
            "there, or name another folder."
        ) from error
    return f"{folder} can be written."
