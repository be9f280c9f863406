"""From YAML text to a `Config` or a `Scenario`, with every problem named by line and key."""

import codecs
import re
import typing
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

import yaml
from pydantic import BaseModel, ValidationError

from leverwise.config.scenario import Scenario
from leverwise.config.schema import Config
from leverwise.config.tables import OPEN
from leverwise.errors import InputError, listing, suggest
from leverwise.runtime import storage

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 200_000

Keys = tuple[str | int, ...]
Model = TypeVar("Model", bound=BaseModel)
# Pasted from a web page or a chat, these look like the spaces that give YAML its structure.
_FALSE_SPACE = re.compile(r"(?:^[ -]*|^[^#]*?[:,] *)([\u00a0\u2000-\u200b\u202f\u3000])")
_RELATIVE_DATABASE = re.compile(r"^(sqlite|duckdb)[\w+]*:///(?![/$]|:memory:|file:)")
_REASONS = {
    "greater_than": "it must be above {gt}",
    "greater_than_equal": "it must be at least {ge}",
    "less_than": "it must be below {lt}",
    "less_than_equal": "it must be at most {le}",
    "literal_error": "it must be {expected}",
    "too_short": "it must not be empty",
    "string_too_short": "it must not be empty",
    "string_pattern_mismatch": "it must be a letter, then up to 39 letters, digits or underscores",
    "string_type": "it must be one name",
    "list_type": "it must be a list, such as [a, b]",
    "dict_type": "it must be names with their values, such as {{a: 1}}",
    "bool_parsing": "it must be true or false",
    "finite_number": "it must be a finite number",
    **dict.fromkeys(("float_parsing", "float_type"), "it must be a plain number, such as 1250.5"),
    **dict.fromkeys(("int_parsing", "int_type", "int_from_float"), "it must be a whole number"),
}


def load_config(location: str | Path) -> Config:
    """Read a configuration file, local or s3://, and make its paths absolute."""
    location = str(location)
    if not storage.is_file(location):
        raise InputError(f"{location} is not a file. `leverwise init TABLE` writes a first one.")
    config = _loaded(Config, location)
    return _anchored(config, storage.absolute(location).rpartition("/")[0])


def load_scenario(location: str) -> Scenario:
    """Read a scenario's file."""
    if not storage.is_file(location):
        raise InputError(f"{location} is not a file. The workbench downloads a scenario as one.")
    return _loaded(Scenario, location)


def parse_config(
    content: object, name: str = "the configuration", lines: Mapping[Keys, int] | None = None
) -> Config:
    """Validate a mapping with the keys of the configuration file."""
    return parsed(Config, content, name, lines or {})


def parsed(kind: type[Model], content: object, name: str, lines: Mapping[Keys, int] = {}) -> Model:
    """Validate a mapping. Errors call it `name`, and give the `lines` of its keys."""
    if not isinstance(content, Mapping):
        first = "markets" if kind is Config else next(iter(kind.model_fields))
        raise InputError(f"{name} must hold keys and values, starting with `{first}:`.")
    try:
        return kind.model_validate(content)
    except ValidationError as invalid:
        problems = [_explain(kind, error, name, lines) for error in invalid.errors()]
        raise InputError(*problems) from None


def _loaded(kind: type[Model], location: str) -> Model:
    name = location.rpartition("/")[2]
    if storage.details(location)["size"] > MAX_BYTES:
        raise InputError(f"{name} is over the limit of 1 MB. Is it the right file?")
    lines: dict[Keys, int] = {}
    text = _decoded(storage.read(location), name)
    try:
        return parsed(kind, _read_yaml(text, name, lines), name, lines)
    except InputError as error:
        raise _false_space(text, name) or error from None


def _anchored(config: Config, folder: str) -> Config:
    def absolute(location: str) -> str:
        if storage.is_remote(location):
            return location
        path = Path(location).expanduser()
        return str(path) if path.is_absolute() else f"{folder}/{path}"

    content = config.model_dump()
    for section in table_sections(content):
        section["path"] = section["path"] and absolute(section["path"])
        if "also" in section:
            section["also"] = [absolute(location) for location in section["also"]]
    for section in (*table_sections(content), content["publishing"]):
        if url := section["url"]:
            section["url"] = _RELATIVE_DATABASE.sub(
                lambda found: f"{found[0]}{quote(folder)}/", url.get_secret_value()
            )
    return Config.model_validate(content)


def table_sections(content: Any) -> list[dict[str, Any]]:
    """Each part of a dumped configuration that names a table."""
    markets = content["markets"]
    budget = content["budget"]
    others = content["experiments"], content["readouts"], budget["limits"], budget["reference"]
    return [markets, *markets["join"], *filter(None, others)]


def _decoded(raw: bytes, name: str) -> str:
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name}, line {line}: this is not UTF-8. Save it as UTF-8.") from None


def _false_space(text: str, name: str) -> InputError | None:
    """The likely cause of any fault in a file that has one, wherever the parser gave up."""
    for number, line in enumerate(text.split("\n"), start=1):
        if found := _FALSE_SPACE.match(line):
            return InputError(
                f"{name}, line {number}, character {found.end()}: this is a "
                f"{unicodedata.name(found[1]).lower()} (U+{ord(found[1]):04X}), which YAML does "
                "not take for a space. Replace each one with an ordinary space."
            )
    return None


def _read_yaml(text: str, name: str, lines: dict[Keys, int]) -> object:
    """Scalars stay text until the schema types them, so the city `007` keeps its zeros."""
    try:
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                raise InputError(f"{name} is nested more than {MAX_DEPTH} deep. Flatten it.")
        root = yaml.compose(text, yaml.SafeLoader)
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


def _explain(kind: type[BaseModel], error: Any, name: str, lines: Mapping[Keys, int]) -> str:
    keys = error["loc"]
    line = lines.get(keys) or lines.get(keys[:-1])
    place = f"{name}, line {line}" if line else name
    key = ".".join(map(str, keys))
    if not keys and error["type"] == "value_error":
        return f"{name}: {error['ctx']['error']}."
    if error["type"] == "extra_forbidden":
        return f"{place}: unknown key {key!r}. {suggest(keys[-1], _keys_under(kind, keys[:-1]))}"
    if isinstance(error["input"], Mapping) and OPEN in error["input"]:
        options = listing(map(str, error["input"][OPEN]), most=60)
        some = "a list of some" if error["type"] == "list_type" else "one"
        return f"{place}: {key} is still open. Replace its value with {some} of: {options}."
    if error["type"] == "too_long":
        count, most = error["ctx"]["actual_length"], error["ctx"]["max_length"]
        return (
            f"{place}: {key} has {count} entries, and Leverwise takes at most {most}. "
            "Merge the smallest, or leave some out."
        )
    if error["type"] == "missing":
        return f"{place}: the key {key!r} is required. Add it."
    reason = error["msg"].removeprefix("Value error, ")
    if error["type"] in _REASONS:
        reason = _REASONS[error["type"]].format(**error.get("ctx", {}))
    if error["type"] == "model_type":
        reason = f"it should hold keys such as {', '.join(_keys_under(kind, keys)[:3])}"
    given = repr(error["input"])
    if any(word in keys or repr(word) in given for word in ("url", "connect_args")):  # secrets
        return f"{place}: {key} is wrong: {reason}."
    return f"{place}: {key} is {given:.80}: {reason[0].lower()}{reason[1:]}."


def _keys_under(section: type[BaseModel], keys: Keys) -> list[str]:
    for key in keys:
        if key in section.model_fields:  # and is not a place in a list, or a user's own name
            hint = section.model_fields[str(key)].annotation
            options = (*typing.get_args(hint), hint)
            sections = (o for o in options if isinstance(o, type) and issubclass(o, BaseModel))
            section = next(sections, section)
    return list(section.model_fields)
