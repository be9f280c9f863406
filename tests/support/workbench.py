"""`leverwise serve` in a process of its own, and a person at its pages."""

import json
import re
import socket
import subprocess
import threading
from contextlib import contextmanager
from urllib.parse import urlencode

import uvicorn
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

from leverwise.cli.workbench.app import workbench
from leverwise.cli.workbench.guard import Guard
from leverwise.cli.workbench.session import Sessions
from leverwise.components.job import Project
from tests.support import browsers, worlds


@contextmanager
def served(config, *flags):
    """Yields the address that it prints, with its token."""
    line = [worlds.BIN / "leverwise", "serve", config, "--no-browser", *flags]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield re.search(r"http\S+", server.stdout.readline())[0]
        finally:
            server.terminate()


@contextmanager
def served_here(config):
    """Likewise from a thread of this process, so that a test can hold up its work."""
    token = "t" * 16
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        app = workbench(Sessions(Project.at(str(config))), Guard(token, port, []))
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, timeout_graceful_shutdown=5))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield f"http://127.0.0.1:{port}/?token={token}"
        finally:
            server.should_exit = True
            thread.join()


class Person:
    """Every control is worked by the keyboard."""

    def __init__(self, browser, address, width=1280):
        self.browser = browser
        self.root = address.partition("?")[0]
        browsers.resize(browser, width)
        browser.get(address)

    def open(self, page, **scenario):
        query = "?" + urlencode({"ask": json.dumps(scenario)}) if scenario else ""
        self.browser.get(self.root + page + query)
        self.wait()

    def wait(self, until="true"):
        is_done = (
            "document.readyState === 'complete' && !document.querySelector('[aria-busy=true]')"
        )
        waiting = WebDriverWait(self.browser, 60, 0.05)
        waiting.until(lambda browser: browser.execute_script(f"return {is_done} && ({until})"))

    def find(self, name):
        """By its id, by a selector, or by the text that a link or a button starts with."""
        if name[0].isupper():
            path = f"//*[self::a or self::button][starts-with(normalize-space(), '{name}')]"
            return self.browser.find_element(By.XPATH, path)
        return self.browser.find_element(By.CSS_SELECTOR if name[0] in "#.[" else By.ID, name)

    def press(self, name):
        self.find(name).send_keys(Keys.ENTER)
        self.wait()

    def follow(self, name):
        """Press what leads to another page."""
        self.browser.execute_script("window.isOld = true")
        self.find(name).send_keys(Keys.ENTER)
        self.wait("!window.isOld")

    def fill(self, **fields):
        for name, text in fields.items():
            self.find(f"[name={name}]").send_keys(text)

    def edit(self, name, text):
        """Type or choose, and wait for the new answer."""
        before = json.dumps(self.browser.current_url)
        field = self.find(name)
        if field.tag_name == "select":
            field.send_keys(text)
        else:
            field.send_keys(Keys.CONTROL + "a" + Keys.NULL + text + Keys.ENTER)
        self.wait(f"location.href !== {before}")

    def limit(self, text, bound="exactly", **selection):
        """Set a limit on a cell of the grid, and wait for the new answer."""
        browsers.cell(self.browser, **selection).send_keys(Keys.ENTER)
        if selection:
            self.find("[name=bound]").send_keys(bound)
        self.edit("[name=amount]", text)

    def choose(self, name, text):
        Select(self.find(f"[name={name}]")).select_by_visible_text(text)

    def exact(self, tile):
        """A tile's figure, once it is pressed."""
        self.press(f"#{tile} button")
        return self.numbers(f"#{tile} button")[0]

    def texts(self, selector):
        return [" ".join(text.split()) for text in browsers.texts(self.browser, selector)]

    def text(self, selector="main"):
        return self.texts(selector)[0]

    def numbers(self, selector):
        """The first in each element."""
        return [browsers.figures(text)[0] for text in self.texts(selector)]

    def download(self, link):
        script = """fetch(arguments[0].href).then((response) => response.bytes())
            .then((bytes) => arguments[1]([...bytes]))"""
        found = self.browser.find_element(By.PARTIAL_LINK_TEXT, link)
        return bytes(self.browser.execute_async_script(script, found))
