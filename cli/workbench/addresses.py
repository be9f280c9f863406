"""A scenario in an address: as JSON, or compressed where a proxy would refuse that as too long."""

import base64
import json
import zlib
from urllib.parse import urlencode

from leverwise.config.loading import parsed
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError

LONGEST_PLAIN = 800  # characters of JSON. ask.js has the same rule.
LARGEST = 1_000_000  # bytes, once it is unpacked
PACKED = "z."


def address(path: str, scenario: Scenario, **others: str) -> str:
    """All addresses are relative, so that a proxy may serve the workbench under any path."""
    if given := scenario.given():
        text = json.dumps(given, separators=(",", ":"))
        if len(text) > LONGEST_PLAIN:
            text = PACKED + base64.urlsafe_b64encode(zlib.compress(text.encode())).decode()
        others["ask"] = text
    return f"{path}?{urlencode(others)}" if others else path


def scenario_in(text: str) -> Scenario:
    """The way back, from an address's `ask`."""
    try:
        content = text.encode()
        if text.startswith(PACKED):
            packed = base64.urlsafe_b64decode(text.removeprefix(PACKED))
            content = zlib.decompressobj().decompress(packed, LARGEST)
        keys = json.loads(content)
    except (ValueError, RecursionError, zlib.error):
        raise InputError("This address is damaged. Copy it again, or start afresh.") from None
    return parsed(Scenario, keys, "The scenario")
