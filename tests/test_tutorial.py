"""The tutorial's commands work, and print what it shows."""

import os
import re
import shlex
import subprocess
import urllib.request
from http.cookiejar import CookieJar
from pathlib import Path

import pytest
import yaml

from tests.support.worlds import BIN

DOCS = Path(__file__).parents[1] / "docs"
NUMBER = re.compile(r"\d[\d,]*(?:\.\d+)?")
RUN_ID = re.compile(r"\d{8}-\d{6}-\w{6}")


def words_and_figures(line):
    line = RUN_ID.sub("", line)
    figures = [float(number.replace(",", "")) for number in NUMBER.findall(line)]
    return NUMBER.sub("#", line).split(), figures


def assert_printed(shown, output):
    """Each line's words, and its figures to within a twentieth of the largest of them."""
    printed = [words_and_figures(line) for line in output.splitlines()]
    for line in filter(None, shown.replace("...", "").splitlines()):
        words, figures = words_and_figures(line)
        near = pytest.approx(figures, abs=0.05 * max(figures, default=0))
        assert (words, near) in printed, f"{line!r} is not in:\n{output}"


def served_page(command, folder, env):
    line = [*shlex.split(command), "--no-browser"]
    with subprocess.Popen(line, cwd=folder, env=env, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = next(filter(None, (re.search(r"http\S+", said) for said in server.stdout)))
            cookies = urllib.request.HTTPCookieProcessor(CookieJar())
            browser = urllib.request.build_opener(cookies, urllib.request.ProxyHandler({}))
            return browser.open(address[0], timeout=60).read().decode()
        finally:
            server.terminate()


@pytest.mark.services
def test_the_tutorial(tmp_path):
    (tmp_path / "docs").symlink_to(DOCS)
    env = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    folder = tmp_path / "retailer"
    output = ""
    for kind, block in re.findall(r"```(\w+)\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.S):
        if kind == "text":
            assert_printed(block, output)
        elif kind == "yaml":
            config = folder / "leverwise.yaml"
            config.write_text(yaml.dump(yaml.safe_load(config.read_text()) | yaml.safe_load(block)))
        elif kind == "csv":
            (folder / "limits.csv").write_text(block)
        elif block.startswith("leverwise serve"):
            assert "£1,800,000" in served_page(block, folder, env)
        else:
            here = folder if folder.exists() else tmp_path
            done = subprocess.run(
                ["bash", "-ec", block], cwd=here, env=env, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stderr
            output = done.stdout
            assert "warning:" not in output or not block.startswith("leverwise run")
    assert (folder / "out/plan.xlsx").exists()
