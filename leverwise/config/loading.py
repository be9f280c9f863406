"""From YAML text to a `Config`, with every problem named by line and key."""

import codecs
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from leverwise.config.schema import Config
from leverwise.errors import InputError, suggest
from leverwise.runtime import storage

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 200_000

Keys = tuple[str | int, ...]


def load_config(location: str | Path) -> Config:
    """Read a configuration file, local or s3://, and make its paths absolute."""
    location = str(location)
    name = location.rpartition("/")[2]
    files, path = storage.locate(location)
    if not files.isfile(path):
        raise InputError(f"{location} is not a file. `leverwise init TABLE` writes a first one.")
    if files.size(path) > MAX_BYTES:
        raise InputError(f"{name} is over the limit of 1 MB. Is it the configuration file?")
    lines: dict[Keys, int] = {}
    content = _read_yaml(storage.read(location), name, lines)
    folder = (location if storage.is_remote(location) else path).rpartition("/")[0]
    return _anchored(parse_config(content, name, lines), folder)


def parse_config(
    content: object, name: str = "the configuration", lines: Mapping[Keys, int] | None = None
) -> Config:
    """Validate a mapping with the keys of the configuration file."""
    if not isinstance(content, Mapping):
        raise InputError(f"{name} must hold keys and values, starting with `markets:`.")
    try:
        return Config.model_validate(content)
    except ValidationError as invalid:
        problems = [_explain(error, name, lines or {}) for error in invalid.errors()]
        raise InputError(*problems) from None


def _anchored(config: Config, folder: str) -> Config:
    content = config.model_dump()
    for key, source in config.sources().items():
        section = content
        for part in key.split("."):
            section = section[part]
        if not storage.is_remote(source.path):
            path = Path(source.path).expanduser()
            section["path"] = str(path) if path.is_absolute() else f"{folder}/{path}"
    return Config.model_validate(content)


def _read_yaml(raw: bytes, name: str, lines: dict[Keys, int]) -> object:
    """Scalars stay text until the schema types them, so the city `007` keeps its zeros."""
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                raise InputError(f"{name} is nested more than {MAX_DEPTH} deep. Flatten it.")
        root = yaml.compose(text, yaml.SafeLoader)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name}, line {line}: this is not UTF-8. Save it as UTF-8.") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{name}, line {mark.line + 1}" if mark else name
        raise InputError(
            f"{place}: this is not valid YAML ({getattr(error, 'problem', error)}). "
            "Check its indentation (spaces, not tabs), brackets and quotes."
        ) from None
    return root and _plain(root, (), name, lines)


def _plain(node: yaml.Node, keys: Keys, name: str, lines: dict[Keys, int]) -> object:
    lines.setdefault(keys, node.start_mark.line + 1)
    if len(lines) > MAX_VALUES or len(keys) > MAX_DEPTH:
        raise InputError(f"{name} expands without end. Write out what its aliases (*) stand for.")
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, (*keys, i), name, lines) for i, item in enumerate(node.value)]
    if not isinstance(node, yaml.MappingNode):
        return None if node.tag.endswith(":null") else node.value
    mapping = {}
    for key_node, value_node in node.value:
        key, line = key_node.value, key_node.start_mark.line + 1
        if not isinstance(key, str):
            raise InputError(f"{name}, line {line}: a key must be plain text. Put it in quotes.")
        if (*keys, key) in lines:
            raise InputError(f"{name}, line {line}: the key {key!r} appears twice. Keep one.")
        lines[*keys, key] = line
        if (value := _plain(value_node, (*keys, key), name, lines)) is not None:
            mapping[key] = value
    return mapping


def _explain(error: Any, name: str, lines: Mapping[Keys, int]) -> str:
    keys = error["loc"]
    line = lines.get(keys) or lines.get(keys[:-1])
    place = f"{name}, line {line}" if line else name
    key = ".".join(map(str, keys))
    if error["type"] == "extra_forbidden":
        return f"{place}: unknown key {key!r}. {suggest(keys[-1], _keys_under(keys[:-1]))}"
    if error["type"] == "missing":
        return f"{place}: the key {key!r} is required. Add it."
    reason = error["msg"].removeprefix("Value error, ")
    if error["type"] == "model_type":
        reason = f"it should hold keys such as {', '.join(_keys_under(keys)[:3])}"
    return f"{place}: {key} is {error['input']!r:.80}: {reason[0].lower()}{reason[1:]}."


def _keys_under(keys: Keys) -> list[str]:
    section: type[BaseModel] = Config
    for key in keys:
        if isinstance(key, str):
            hint = section.model_fields[key].annotation
            options = (*typing.get_args(hint), hint)
            section = next(o for o in options if isinstance(o, type) and issubclass(o, BaseModel))
    return list(section.model_fields)
