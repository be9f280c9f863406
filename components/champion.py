"""The champion, brought up to date with the data without training it again."""

import hashlib
import tempfile
from pathlib import Path

import pandas as pd

from leverwise import records
from leverwise.budget.limits import Limits
from leverwise.components.archive import past_plans
from leverwise.components.reuse import Entry
from leverwise.config import Config
from leverwise.inputs.features import feature_frame
from leverwise.inputs.reading import Inputs
from leverwise.model_registry.registry import Registry
from leverwise.model_registry.version import Version
from leverwise.planning.posing import smooth
from leverwise.runtime import storage
from leverwise.smoothing.distil import Student
from leverwise.tables.markets import Panel


def surfaces_digest(inputs: Inputs, config: Config) -> str:
    """Of all that a student depends on, besides its estimator and its ranges of spend."""
    content = storage.json_bytes([inputs.digest(), config.smoothing.model_dump()])
    return hashlib.sha256(content).hexdigest()


def feature_rows(registry: Registry, panel: Panel) -> pd.DataFrame:
    """The frame that the features step retrieves, made without opening Feast."""
    plans = past_plans(registry.home, registry.name, panel)
    return feature_frame(panel).merge(plans, how="left", on=["week", "city"])


def current_student(
    registry: Registry, version: Version, inputs: Inputs, limits: Limits, config: Config
) -> Student:
    """The version's own student if that is of these data; otherwise its estimator, smoothed."""
    digest = surfaces_digest(inputs, config)
    if version.tags.get("surfaces") == digest:
        return registry.load(Student, version)

    def smooth_again() -> None:
        from leverwise.estimator.model import Estimator

        rows = feature_rows(registry, inputs.panel)
        reading = registry.load(Estimator, version).on(rows)
        teacher = reading.teacher(rows["outcome"].isna(), inputs.evidence)
        records.save(smooth(teacher, limits, config), Path(scratch))

    with tempfile.TemporaryDirectory() as scratch:
        key = [version.version, version.tags.get("run"), digest]
        Entry(registry.home, registry.name, "champion", key).fill(Path(scratch), smooth_again)
        return records.load(Student, Path(scratch))
