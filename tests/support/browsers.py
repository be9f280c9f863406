"""Chromium, with no name that resolves."""

import json
import os
import re
import shutil
from pathlib import Path

import pytest
from selenium import webdriver

AXE = Path(__file__).parents[2] / "build/axe/node_modules/axe-core/axe.min.js"
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-sync",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1280,900",
]


def chromium():
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("needs the packages chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in FLAGS + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def resize(browser, width):
    size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)


def visit(browser, file, width=1280):
    resize(browser, width)
    browser.get("about:blank")
    browser.get_log("browser")
    browser.get_log("performance")
    browser.get(file.as_uri())


def texts(browser, selector):
    """Of the matching elements that are shown."""
    return browser.execute_script(
        "return [...document.querySelectorAll(arguments[0])]"
        ".filter((node) => node.checkVisibility()).map((node) => node.textContent.trim())",
        selector,
    )


def figures(text):
    """The numbers in a sentence, without their currency."""
    return [float(found) for found in re.findall(r"[-+]?[\d.]*\d", re.sub("[,$£]", "", text))]


def tips(browser, figure):
    """The tooltips of a chart's marks."""
    script = "return [...document.querySelectorAll(arguments[0])].map((node) => node.textContent)"
    return browser.execute_script(script, f"{figure} svg title")


def grid(browser):
    """The grid of budgets as `{row: {column: text}}`. A name that comes again gains a "+"."""
    header, *rows = browser.execute_script(
        "return [...byId('grid').rows].map((row) => [...row.cells].map((cell) => "
        "cell.innerText.replace(/\\s+/g, ' ').trim()))"
    )
    header = [re.sub(r" \d+ wk$", "", name) for name in header]
    found = {}
    for name, *cells in rows:
        while name in found:
            name += "+"
        found[name] = dict(zip(header[1:], cells))
    return found


def cell(browser, **selection):
    """The grid's button for the budgets that a rule with these keys would sum."""
    key = [selection.get(name) for name in ("city", "lever", "campaign", "start", "end")]
    script = """return [...document.querySelectorAll('[data-key]')]
        .find((button) => button.dataset.key === JSON.stringify(arguments[0]))"""
    return browser.execute_script(script, key)


def barriers(browser):
    """What axe-core finds serious or critical in the page."""
    if not AXE.exists():
        pytest.skip("needs axe-core, which `make axe` installs")
    browser.execute_script(AXE.read_text())
    script = "axe.run({resultTypes: ['violations']}).then((run) => arguments[0](run.violations))"
    return [
        (found["id"], found["nodes"][0]["html"])
        for found in browser.execute_async_script(script)
        if found["impact"] in ("serious", "critical")
    ]


def assert_quiet_and_offline(browser):
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
    messages = (json.loads(entry["message"])["message"] for entry in browser.get_log("performance"))
    urls = {
        m["params"]["request"]["url"]
        for m in messages
        if m["method"] == "Network.requestWillBeSent"
    }
    page = browser.current_url.partition("#")[0]
    assert {url for url in urls if not url.startswith(("data:", "blob:"))} == {page}
