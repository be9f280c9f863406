"""The analyst's notebook runs, and finds what its simulator planted."""

import json

import pytest

from tests.support import worlds


def test_the_notebook_runs_and_finds_the_true_returns():
    cells = json.loads((worlds.ROOT / "docs/analyst.ipynb").read_text())["cells"]
    names = {}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["model"].returns()["marginal_return"].tolist() == pytest.approx([1, 2.5], abs=0.35)
    with_rain, without = names["both"].forecasts["wmape"]
    assert with_rain < without
