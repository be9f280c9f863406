"""Records wrapped as MLflow models that stand alone: code and plain files, and no pickle."""

import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mlflow.pyfunc
import pandas as pd
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, Schema

from leverwise import records
from leverwise.model_registry import code
from leverwise.model_registry.campaigns import Campaigns
from leverwise.model_registry.forecasts import Known
from leverwise.model_registry.online import Lookup
from leverwise.planning.split import Split
from leverwise.runtime import storage
from leverwise.tables import markets


def package_student(
    record: Path, schema: markets.Schema, split: Split | None, target: Path
) -> None:
    """Write a stored student as an MLflow model at `target`, with any `split` among campaigns."""
    inputs: list[Any] = [
        ColSpec("string", "city"),
        *_doubles(schema.levers),
        ColSpec("string", "week", False),
    ]
    outputs = _doubles(["outcome", *(f"iob_{lever}" for lever in schema.levers)])
    outputs += [
        ColSpec("boolean", "in_range"),
        *([ColSpec("string", "campaigns")] if split else []),
    ]
    signature = ModelSignature(Schema(inputs), Schema(outputs))
    needs = code.requirements("leverwise.smoothing.distil", "leverwise.model_registry.campaigns")
    with tempfile.TemporaryDirectory() as scratch:
        parts = {"record": record}
        if split:
            parts["campaigns"] = Path(scratch)
            records.save(_served(split), Path(scratch))
        _package("student_model.py", parts, signature, needs, target)


def _served(split: Split) -> Campaigns:
    limits = split.limits
    return Campaigns(
        mix=split.mix(limits.total),
        names=split.rows["campaign"].tolist(),
        group=split.group_of_cell,
        share=limits.buys.share.reshape(limits.floor.shape),
        decimals=limits.decimals,
    )


def package_estimator(
    record: Path, schema: markets.Schema, rows: pd.DataFrame, lookup: Lookup, target: Path
) -> None:
    """`rows` are those that it was trained on, and those to plan."""
    known = Known(schema, rows, lookup)
    week = "long" if schema.period == "numbered" else "datetime"
    inputs: list[Any] = [ColSpec(week, "week", False), ColSpec("string", "city")]
    inputs += [
        ColSpec("string" if column in schema.category_columns else "double", name, False)
        for name, column in known.accepted().items()
    ]
    outputs: list[Any] = [ColSpec(week, "week"), ColSpec("string", "city")]
    outputs += _doubles(
        ["outcome", *(["demand", "supply"] if schema.sides else []), *schema.series]
    )
    signature = ModelSignature(Schema(inputs), Schema([*outputs, ColSpec("string", "context")]))
    needs = code.requirements("leverwise.estimator.model", "leverwise.model_registry.forecasts")
    needs += map(code.pinned, ["feast[postgres]", *["s3fs"] * storage.is_remote(lookup.repository)])
    with tempfile.TemporaryDirectory() as scratch:
        records.save(known, Path(scratch))
        parts = {"record": record, "known": Path(scratch)}
        _package("estimator_model.py", parts, signature, needs, target)


def _doubles(names: list[str]) -> list[Any]:
    return [ColSpec("double", name) for name in names]


def _package(
    entry: str, parts: Mapping[str, Path], signature: Any, needs: list[str], target: Path
) -> None:
    """Leverwise is on no package index, so the model carries it."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, file in code.source_files().items():
            Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, Path(scratch, name))
        mlflow.pyfunc.save_model(
            target,
            python_model=str(Path(__file__).with_name(entry)),
            artifacts={k: str(shutil.copytree(v, Path(scratch, k))) for k, v in parts.items()},
            code_paths=[f"{scratch}/leverwise"],
            signature=signature,
            pip_requirements=sorted({*needs, code.pinned("mlflow"), code.pinned("pyarrow")}),
            metadata={"format": records.FORMAT},
        )
