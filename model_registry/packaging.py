"""Records wrapped as MLflow models: code and plain files, with a signature and no pickle."""

import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import mlflow.pyfunc
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, Schema

from leverwise import records
from leverwise.inputs.features import recent_columns
from leverwise.tables import markets


def package_student(record: Path, schema: markets.Schema, target: Path) -> None:
    inputs = [ColSpec("string", "city"), *_doubles(schema.levers), ColSpec("string", "week", False)]
    outputs = _doubles(["outcome", *(f"iob_{lever}" for lever in schema.levers)])
    _package("student_model.py", record, inputs, [*outputs, ColSpec("boolean", "in_range")], target)


def package_estimator(record: Path, schema: markets.Schema, target: Path) -> None:
    keys = [ColSpec("datetime", "week"), ColSpec("string", "city")]
    inputs = _doubles([*schema.result_columns, *schema.number_columns, *recent_columns(schema)])
    inputs += [ColSpec("string", name) for name in schema.category_columns]
    outputs = _doubles(["outcome", *(["demand", "supply"] if schema.sides else [])])
    _package("estimator_model.py", record, keys + inputs, keys + outputs, target)


def _doubles(names: list[str]) -> list[ColSpec]:
    return [ColSpec("double", name) for name in names]


def _package(code: str, record: Path, inputs: list[Any], outputs: list[Any], target: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        mlflow.pyfunc.save_model(
            target,
            python_model=str(Path(__file__).with_name(code)),
            artifacts={"record": str(shutil.copytree(record, Path(scratch, "record")))},
            signature=ModelSignature(Schema(inputs), Schema(outputs)),
            pip_requirements=[f"leverwise>={version('leverwise')}"],
            metadata={"format": records.FORMAT},
        )
