"""The student as an MLflow model, from code: outcome and IOB for given budgets."""

from pathlib import Path
from typing import Any

import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc.model import PythonModel

from leverwise import records
from leverwise.model_registry.campaigns import Campaigns
from leverwise.smoothing.distil import Student


class StudentModel(PythonModel):
    """Loads a stored student, and evaluates its splines."""

    def load_context(self, context: Any) -> None:
        self.student = records.load(Student, Path(context.artifacts["record"]))
        place = context.artifacts.get("campaigns")
        self.campaigns = records.load(Campaigns, Path(place)) if place else None

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> Any:
        if self.campaigns:
            return self.campaigns.answer(self.student, model_input)
        return self.student.answer(model_input)


set_model(StudentModel())
