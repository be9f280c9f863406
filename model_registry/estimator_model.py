"""The estimator as an MLflow model, from code: forecasts for rows from the feature store."""

from pathlib import Path
from typing import Any

import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc.model import PythonModel


class EstimatorModel(PythonModel):
    def load_context(self, context: Any) -> None:
        from leverwise import records
        from leverwise.estimator.model import Estimator

        self.estimator = records.load(Estimator, Path(context.artifacts["record"]))

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> Any:
        return self.estimator.on(model_input).forecast()


set_model(EstimatorModel())
