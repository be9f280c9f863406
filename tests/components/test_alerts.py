"""How an alert travels."""

import re

import pytest
from apprise import Apprise

from leverwise.components import alerts
from tests.support import apis, worlds


@pytest.mark.parametrize(
    ("options", "messages"), [("", 2), ("?method=post", 2), ("?overflow=upstream", 1)]
)
def test_a_long_alert_is_split_and_keeps_its_last_line(tmp_path, options, messages):
    lines = ["A check has failed."] * 2000 + ["Run `leverwise approve`."]
    alert = alerts.Alert(("plan",), "warning", "a plan waits", lines)
    with apis.Webhook() as hook:
        for _ in range(2):
            assert alerts._send_once(alert, hook.address + options, str(tmp_path), "ours")
    assert len(hook.alerts) == messages
    assert hook.alerts[-1]["message"].endswith(lines[-1])


def test_the_manuals_webhook_is_encrypted():
    manual = (worlds.ROOT / "docs/unattended.md").read_text()
    assert Apprise.instantiate(re.search(r"jsons?://hooks[^\s\"]+", manual)[0]).secure
