"""Each thing that could stop the last steps stops the first, with its remedy."""

import json
import shutil
import sqlite3
import subprocess
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import requests

from leverwise import records
from leverwise.components import preflight, steps
from leverwise.components.job import Project
from leverwise.errors import LeverwiseError
from leverwise.feature_repo.settings import DATABASE
from leverwise.model_registry.registry import Registry
from tests.support import services, worlds


def failures(config):
    project = Project.at(str(config))
    return {c.name: c.advice for c in preflight.checks(project, project.open()) if not c.passed}


def client(config):
    return Registry("leverwise", f"{config.parent}/.leverwise").client


def delete_the_experiment(config):
    client(config).delete_experiment("1")


def age_the_schema(config):
    with closing(sqlite3.connect(config.parent / ".leverwise/mlflow.db")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = '451aebb31d03'")


def delete_the_champions_estimator(config):
    client(config).delete_model_version("leverwise-estimator", "1")


def lose_the_champions_files(config):
    shutil.rmtree(config.parent / ".leverwise/artifacts")


def block(name):
    def put_a_file_in_its_place(config):
        shutil.rmtree(config.parent / name)
        (config.parent / name).touch()

    return put_a_file_in_its_place


def publish_from_a_later_release(config):
    (file,) = config.parent.glob(".leverwise/plans/*/summary.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"format": records.FORMAT + 1}))


def test_sound_stores_pass_and_are_left_without_litter(published):
    def files():
        return {f for f in published.parent.rglob("*") if "cache" not in f.parts}

    before = files()
    assert (failures(published), files()) == ({}, before)


@pytest.mark.parametrize(
    ("spoil", "check", "remedy"),
    [
        (
            delete_the_experiment,
            "MLflow experiment",
            "mlflow experiments restore --experiment-id 1",
        ),
        (age_the_schema, "model registry", "mlflow db upgrade sqlite:///"),
        (delete_the_champions_estimator, "model registry", "promote another version"),
        (lose_the_champions_files, "model registry", "lost its files"),
        (block(".leverwise/artifacts"), "MLflow experiment", "files cannot be kept in"),
        (block("out"), "output folder", "out cannot be written"),
        (publish_from_a_later_release, "published plans", "Upgrade Leverwise"),
    ],
)
def test_it_is_found_before_training(published, tmp_path, spoil, check, remedy):
    spoil(published)
    assert remedy in failures(published)[check]
    with pytest.raises(LeverwiseError, match=remedy):
        steps.validate(Project.at(str(published)), tmp_path / "job", True)


def test_the_remedy_for_a_deleted_experiment_works_as_it_is_printed(first_week, tmp_path):
    config = shutil.copytree(first_week, tmp_path / "the team's") / "leverwise.yaml"
    delete_the_experiment(config)
    remedy = failures(config)["MLflow experiment"].split("`")[1]
    subprocess.run(f"PATH='{worlds.BIN}' {remedy}", shell=True, check=True)
    assert failures(config) == {}


@pytest.mark.parametrize(
    ("variable", "check"),
    [
        ("MLFLOW_TRACKING_URI", "MLflow experiment"),
        ("MLFLOW_REGISTRY_URI", "model registry"),
        (DATABASE, "feature store"),
    ],
)
def test_a_dead_database_is_named_without_its_password(published, monkeypatch, variable, check):
    place = f"{services.LOOPBACK}:{services.free_port()}/ml"
    monkeypatch.setenv(variable, f"postgresql://me:secret@{place}")
    advice = failures(published)[check]
    assert place in advice and variable in advice and "secret" not in advice


@pytest.mark.services
def test_a_database_user_who_may_not_create_tables(published, monkeypatch):
    import psycopg

    with services.postgres("feast") as url:
        with psycopg.connect(f"{url}/feast") as database:
            database.execute("CREATE ROLE reader LOGIN")
        monkeypatch.setenv(DATABASE, f"{url}/feast".replace("leverwise:", "reader:"))
        assert "permission denied" in failures(published)["feature store"]


@pytest.mark.services
def test_a_server_that_lets_this_user_read_but_not_write(world, tmp_path, monkeypatch):
    config = worlds.write(world, tmp_path)
    with services.mlflow_server(f"sqlite:///{tmp_path}/server.db", tmp_path / "files") as url:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", url)
        assert failures(config) == {}
        with read_only_gateway(url) as gateway:
            monkeypatch.setenv("MLFLOW_TRACKING_URI", gateway)
            found = failures(config)
    assert set(found) == {"MLflow experiment", "model registry"}
    assert all("it refuses this user" in advice for advice in found.values())


@contextmanager
def read_only_gateway(url):
    class Gateway(BaseHTTPRequestHandler):
        def do_GET(self):
            answer = requests.get(url + self.path, timeout=60)
            self.send_response(answer.status_code)
            self.end_headers()
            self.wfile.write(answer.content)

        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_error(403)

    with HTTPServer((services.LOOPBACK, 0), Gateway) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://{services.LOOPBACK}:{server.server_port}"
        server.shutdown()
