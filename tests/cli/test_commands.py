import json
import subprocess
import sys

import pandas as pd
import pytest

from leverwise.cli import terminal
from leverwise.config import load_config
from leverwise.errors import InputError
from tests.support import worlds
from tests.support.worlds import command, invoke


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (
            "outcome: bookings",
            "outcome: boookings",
            "no column 'boookings'. Did you mean 'bookings'?",
        ),
        ("max_change", "max_chnge", "unknown key 'budget.max_chnge'. Did you mean 'max_change'?"),
        ("max_change: 0.4", "max_change: 0.4\n  total: 100", "It conflicts with the floors"),
    ],
)
def test_bad_input_exits_2_with_the_cause_and_writes_nothing(world, tmp_path, old, new, cause):
    config = worlds.write(world, tmp_path)
    config.write_text(config.read_text().replace(old, new))
    before = set(tmp_path.iterdir())
    assert cause in command("run", config, status=2).stderr
    assert set(tmp_path.iterdir()) == before


def test_check_loads_none_of_the_heavy_libraries(world, tmp_path):
    script = """if True:
        import sys
        from leverwise.cli.main import app
        assert "pandas" not in sys.modules
        app(sys.argv[1:], standalone_mode=False)
        assert not {"torch", "mlflow", "feast", "kfp", "ray", "evidently"} & set(sys.modules)
        assert not {"scipy.stats", "altair", "xarray"} & set(sys.modules)
    """
    line = [sys.executable, "-c", script, "check", worlds.write(world, tmp_path)]
    assert "10 cities over 48 weeks" in subprocess.check_output(line, text=True)


def test_init_writes_a_configuration_that_checks_and_never_overwrites(world, tmp_path, monkeypatch):
    worlds.write(world, tmp_path / "my data")
    monkeypatch.chdir(tmp_path)
    invoke("init", "my data/markets.csv")
    markets = load_config("leverwise.yaml").markets
    assert (markets.outcome, markets.levers) == ("bookings", world.levers)
    assert markets.context == ["zone", "density", "holiday", "temperature"]
    assert (
        sum(json.loads(invoke("check", "leverwise.yaml", "--json"))["experiments"].values()) == 90
    )
    with pytest.raises(InputError, match="never overwritten"):
        invoke("init", "my data/markets.csv")


@pytest.mark.parametrize("panel", ["orange_juice", "meridian"])
def test_init_finds_the_roles_in_other_peoples_data(panel, tmp_path):
    theirs = load_config(worlds.shared(f"data/{panel}/leverwise.yaml")).markets
    invoke("init", theirs.path, "--out", tmp_path / "guess.yaml")
    ours = load_config(tmp_path / "guess.yaml").markets
    assert (ours.week, ours.city, ours.outcome) == (theirs.week, theirs.city, theirs.outcome)
    assert (set(ours.levers), set(ours.context)) == (set(theirs.levers), set(theirs.context))


def test_readout_reproduces_a_published_experiment():
    units = worlds.shared("data/thornton/units.csv")
    header, plain = invoke("readout", units).splitlines()
    assert header == "effect,effect_std_error,cost,iob,std_error"
    expected = [0.450552, 0.020865, 1.073519, 0.419696]
    assert [float(value) for value in plain.split(",")[:4]] == pytest.approx(expected, abs=1e-6)
    adjusted = invoke("readout", units, "--covariates", "distance_km").splitlines()[1].split(",")
    assert [float(value) for value in adjusted[:2]] == pytest.approx([0.452468, 0.020749], abs=1e-6)


def test_allocate_writes_a_plan_and_a_summary(tmp_path):
    rows = [
        (city, "ads", spend, slope * spend)
        for city, slope in (("a", 1), ("b", 2))
        for spend in (0, 100)
    ]
    pd.DataFrame(rows, columns=["city", "lever", "spend", "outcome"]).to_csv(tmp_path / "c.csv")
    invoke("allocate", tmp_path / "c.csv", "--total", 130.01, "--out", tmp_path)
    assert pd.read_csv(tmp_path / "plan.csv")["budget"].tolist() == [30.01, 100]
    assert json.loads((tmp_path / "summary.json").read_text())["outcome"] == pytest.approx(230.01)


def test_the_demo_spares_a_users_own_files(tmp_path):
    (tmp_path / "markets.csv").write_text("mine")
    with pytest.raises(InputError, match="would overwrite"):
        invoke("demo", tmp_path)


def test_plan_without_a_champion_says_how_to_get_one(world, tmp_path):
    with pytest.raises(InputError, match="no champion"):
        invoke("plan", worlds.write(world, tmp_path))
    assert not (tmp_path / ".leverwise").exists()


def test_control_characters_never_reach_the_terminal():
    assert terminal.plain("a\x1b[31m\u202e [red] é\n") == "a\\x1b[31m\\u202e [red] é\n"
