"""What MLflow holds of a run, and its models under a real `mlflow models serve`."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import mlflow.data
import mlflow.pyfunc
import pandas as pd
import pytest
import requests

from leverwise import records
from leverwise.feature_repo.catalog import catalog_of
from leverwise.model_registry.registry import Registry
from leverwise.runtime import storage, workers
from leverwise.smoothing.student import Student
from tests.support import environments, services, worlds

CHAMPION = "models:/leverwise@champion"
ESTIMATOR = "models:/leverwise-estimator/1"


@pytest.fixture(scope="module")
def server(world, tmp_path_factory):
    """A real `mlflow server`, and the folder of a run that registered there."""
    folder = tmp_path_factory.mktemp("server")
    with services.mlflow_server(f"sqlite:///{folder}/mlflow.db", folder / "artifacts") as url:
        with workers.environment({"MLFLOW_TRACKING_URI": url}):
            worlds.weekly(worlds.write(world, folder))
        yield url, folder


def question(folder):
    """The published plan as a request, and the answers of the splines that chose it.

    The figures that were published with it are the posterior's, so they differ by the smoothing.
    """
    plan, forecast = (worlds.read_csv(folder / "out" / f) for f in ("plan.csv", "forecast.csv"))
    budgets, iob = (plan.pivot(index="city", columns="lever", values=v) for v in ("budget", "iob"))
    registry = registry_in(folder)
    answers = registry.load(Student, registry.champion()).answer(budgets.reset_index())
    assert answers["outcome"].to_numpy() == pytest.approx(forecast["outcome"], rel=1e-4)
    assert answers.filter(like="iob_").to_numpy() == pytest.approx(iob.to_numpy(), rel=0.02)
    return budgets.reset_index(), answers.drop(columns="in_range")


def registry_in(folder):
    return Registry("leverwise", f"{folder}/.leverwise")


def assert_answers(answers, expected):
    assert pd.DataFrame(answers)[list(expected)].to_numpy() == pytest.approx(expected.to_numpy())


def test_the_champion_loads_in_another_process(first_week, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", registry_in(first_week).connection.tracking_uri)
    asked = question(first_week)
    script = f"""if True:
        import sys, mlflow, pandas
        answers = mlflow.pyfunc.load_model({CHAMPION!r}).predict(pandas.read_json(sys.stdin))
        print(answers.to_json(orient="records"))
    """
    printed = subprocess.check_output(
        [sys.executable, "-c", script], input=asked[0].to_json(), text=True
    )
    assert_answers(json.loads(printed.splitlines()[-1]), asked[1])


def served(model, rows, program, env, **options):
    port = services.free_port()
    line = [program, "models", "serve", "-m", model, "--env-manager=local"]
    with services.serving([*line, "-h", services.LOOPBACK, "-p", port], port, env, **options):
        request = {"dataframe_records": rows.to_dict("records")}
        answer = requests.post(f"http://127.0.0.1:{port}/invocations", json=request, timeout=120)
    assert answer.ok, answer.text
    return answer.json()["predictions"]


@pytest.mark.services
@pytest.mark.parametrize("part", ["student", "estimator"])
def test_a_model_serves_with_its_own_requirements_alone(part, server, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", server[0])
    model, asked = {"student": CHAMPION, "estimator": ESTIMATOR}[part], question(server[1])
    needs = Path(mlflow.pyfunc.get_model_dependencies(model)).read_text().split()
    programs = environments.holding(needs, tmp_path / "venv")
    assert subprocess.call([programs / "python", "-c", "import leverwise"], cwd=tmp_path)
    env = {"PATH": f"{programs}:{os.defpath}:/bin"}
    answers = served(model, asked[0], programs / "mlflow", env, cwd=tmp_path)
    if part == "student":
        assert_answers(answers, asked[1])
    else:
        assert_answers(answers, mlflow.pyfunc.load_model(model).predict(asked[0])[["outcome"]])
        assert {answer["context"] for answer in answers} == {"online store"}


def test_a_version_is_tied_to_its_origins_and_holds_no_pickle(world, first_week):
    registry, (inputs, _) = registry_in(first_week), worlds.read(world)
    tags = registry.champion().tags
    assert (tags["format"], tags["data_fingerprint"]) == (str(records.FORMAT), inputs.digest())
    assert [tags["feature_service"]] == list(catalog_of(inputs.panel.schema).services)
    stored = [file for file in (first_week / ".leverwise/artifacts").rglob("*") if file.is_file()]
    assert not [file for file in stored if file.read_bytes().startswith(b"\x80")]
    needs = [file.read_text() for file in stored if file.name == "requirements.txt"]
    assert len(needs) == 2
    assert all(re.fullmatch(r"([\w\[\]-]+==[\d.]+\n?)+", text) for text in needs)
    assert not any("leverwise" in text for text in needs)


def test_the_run_shows_the_gate_the_tables_the_plan_and_the_report(first_week):
    registry = registry_in(first_week)
    champion, client = registry.champion(), registry.client
    run, summary = (
        client.get_run(champion.run_id),
        storage.read_json(first_week / "out/summary.json"),
    )
    assert (run.info.status, run.data.tags["published"]) == ("FINISHED", "promoted")
    assert run.data.params["budget.max_change"] == "0.4"
    assert run.data.metrics["wmape"] == champion.wmape
    assert run.data.metrics["plan.gain"] == summary["gain"]
    for check in champion.checks:
        assert run.data.metrics.get(f"gate.{check['name']}.value") == check["value"]
    datasets = {each.dataset.name: each.dataset for each in run.inputs.dataset_inputs}
    assert set(datasets) == {"markets", "tests"}
    assert "rider_coupons" in datasets["markets"].schema
    table = pd.read_csv(mlflow.data.get_source(datasets["markets"]).load())
    assert json.loads(datasets["markets"].profile)["num_rows"] == len(table)
    for name in ("plan.csv", "report.html"):
        kept = Path(client.download_artifacts(champion.run_id, f"plan/{name}"))
        assert kept.read_bytes() == (first_week / "out" / name).read_bytes()
