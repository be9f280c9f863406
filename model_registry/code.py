"""Leverwise's own files and the libraries under them: what a model ships, and a cache keys on."""

import ast
import os
import site
import sys
from functools import cache
from importlib import metadata
from pathlib import Path

import leverwise

# In a checkout these are beside the library, and not inside it.
PLATFORM = ("cli", "components", "feature_repo", "model_registry", "pipelines")
DISTRIBUTIONS = {"yaml": "pyyaml", "sklearn": "scikit-learn"}


def source_files() -> dict[str, Path]:
    """Every file of the package, by its path once installed."""
    root, beside = Path(leverwise.__file__).parent, Path(__file__).parents[1]
    folders = {"leverwise": root} | {f"leverwise/{name}": beside / name for name in PLATFORM}
    files = {
        f"{name}/{file.relative_to(folder).as_posix()}": file
        for name, folder in folders.items()
        for file in folder.rglob("*")
        if file.is_file() and "__pycache__" not in file.parts and not file.name.startswith(".")
    }
    return dict(sorted(files.items()))


def installed() -> list[str]:
    """The interpreter and every installed distribution, each with its version."""
    folders = [*site.getsitepackages(), site.getusersitepackages()]
    folders += filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    found = {entry.name for folder in folders for entry in Path(folder).glob("*.dist-info")}
    return [sys.version, *sorted(found)]


def requirements(*modules: str) -> list[str]:
    """The distributions that importing `modules` needs, pinned as they are installed."""
    files, waiting, seen, outside = source_files(), list(modules), set(), set()
    while waiting:
        name = waiting.pop()
        top, path = name.partition(".")[0], name.replace(".", "/")
        if top != "leverwise":
            outside.add(top)
        elif name not in seen:
            seen.add(name)
            waiting.append(name.rpartition(".")[0] or top)
            if file := files.get(f"{path}.py") or files.get(f"{path}/__init__.py"):
                waiting += _imported(file.read_bytes())
    names = (DISTRIBUTIONS.get(top, top) for top in outside - sys.stdlib_module_names)
    return sorted(map(pinned, names))


def pinned(requirement: str) -> str:
    """Without a local label such as `+cpu`, which no index serves."""
    version = metadata.version(requirement.partition("[")[0])
    return f"{requirement}=={version.partition('+')[0]}"


@cache
def _imported(source: bytes) -> list[str]:
    """What a module imports as it loads. The name after `from x import` may be a module too."""
    names = []
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Import):
            names += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            names += [f"{statement.module}.{alias.name}" for alias in statement.names]
    return names
