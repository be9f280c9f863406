import numpy as np
import pandas as pd

from leverwise.components import registration, steps
from leverwise.components.job import Job, Project
from leverwise.model_registry.registry import Registry


def test_the_train_steps_curves_become_the_runs_metrics(published, tmp_path):
    first, rows, trained, student, trial = (tmp_path / str(i) for i in range(5))
    steps.validate(project := Project.at(str(published)), first, True)
    steps.features(job := Job(first), rows)
    steps.train(job, rows, trained)
    steps.smooth(job, trained, student)
    steps.backtest(job, rows, trial)
    loss = 1 / np.arange(1, 1201)  # more than MLflow takes in one batch
    curves = pd.DataFrame({"step": np.arange(1200), "train_loss": loss})
    curves.loc[[0, 600], "val_loss"] = [2.0, 1.0]
    curves.to_parquet(trained / registration.CURVES)

    registry = Registry("leverwise", project.home)
    run = registry.get(str(registration.register(job, trained, student, trial))).run_id

    def history(name):
        return {m.step: m.value for m in registry.client.get_metric_history(run, name)}

    assert history("train_loss") == dict(enumerate(loss))
    assert history("val_loss") == {0: 2.0, 600: 1.0}
