"""A real `mlflow server`, and the champion under a real `mlflow models serve`."""

import json
import subprocess
import sys

import pandas as pd
import pytest
import requests

from leverwise.inputs.features import feature_frame
from leverwise.model_registry.registry import Registry
from leverwise.runtime import workers
from tests.support import services, worlds

CHAMPION = "models:/leverwise@champion"


@pytest.fixture(scope="module")
def registered(world, tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    with (
        services.mlflow_server(f"sqlite:///{folder}/mlflow.db", folder / "artifacts") as url,
        workers.environment({"MLFLOW_TRACKING_URI": url}),
    ):
        worlds.weekly(worlds.write(world, folder))
        yield folder


@pytest.fixture
def asked(registered):
    """The published plan as a request, and the answers that were published with it."""
    plan, forecast = (worlds.read_csv(registered / "out" / f) for f in ("plan.csv", "forecast.csv"))
    budgets, iob = (plan.pivot(index="city", columns="lever", values=v) for v in ("budget", "iob"))
    return budgets.reset_index(), iob.add_prefix("iob_").assign(
        outcome=forecast["outcome"].to_numpy()
    )


def assert_answers(records, expected):
    assert pd.DataFrame(records)[list(expected)].to_numpy() == pytest.approx(expected.to_numpy())


def test_the_champion_loads_in_another_process(asked):
    script = f"""if True:
        import sys, mlflow, pandas
        answers = mlflow.pyfunc.load_model({CHAMPION!r}).predict(pandas.read_json(sys.stdin))
        print(answers.to_json(orient="records"))
    """
    printed = subprocess.check_output(
        [sys.executable, "-c", script], input=asked[0].to_json(), text=True
    )
    assert_answers(json.loads(printed.splitlines()[-1]), asked[1])


def test_the_champion_answers_over_http(asked):
    port = services.free_port()
    line = [
        "mlflow",
        "models",
        "serve",
        "-m",
        CHAMPION,
        "--env-manager=local",
        "-h",
        "127.0.0.1",
        "-p",
        port,
    ]
    with services.serving(line, port):
        request = {"dataframe_records": asked[0].to_dict("records")}
        answer = requests.post(f"http://127.0.0.1:{port}/invocations", json=request, timeout=60)
    assert_answers(answer.json()["predictions"], asked[1])


def test_a_version_is_tied_to_its_origins_and_holds_no_pickle(world, registered):
    import mlflow.pyfunc

    registry, (inputs, _) = Registry("leverwise", str(registered)), worlds.read(world)
    tags = registry.champion().tags
    assert (tags["format"], tags["data_fingerprint"]) == ("1", inputs.digest())
    assert tags["feature_service"] == inputs.panel.schema.feature_service
    run = registry.client.get_run(registry.client.get_model_version("leverwise", "1").run_id)
    assert run.data.params["budget.max_change"] == "0.4"
    assert run.data.metrics["wmape"] == registry.champion().wmape

    estimator = mlflow.pyfunc.load_model(f"models:/leverwise-estimator/{tags['estimator_version']}")
    assert estimator.metadata.signature
    assert list(estimator.predict(feature_frame(inputs.panel))) == [
        "week",
        "city",
        "outcome",
        "demand",
        "supply",
    ]
    stored = [file for file in (registered / "artifacts").rglob("*") if file.is_file()]
    assert {file.suffix for file in stored} <= {
        "",
        ".json",
        ".npy",
        ".parquet",
        ".py",
        ".txt",
        ".yaml",
    }
