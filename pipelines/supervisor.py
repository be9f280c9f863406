"""The process that runs one pipeline for `local.Runner`: `python -m ...supervisor PIPELINE`.

It starts on its imports at once. Then it reads its request, as JSON, from standard input.
Its output is its steps', and ends with an event of its own.
"""

import json
import os
import select
import sys
from pathlib import Path

from leverwise.components import events
from leverwise.runtime import machine, scratch

MLFLOW_URIS = ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI")
# What two or more steps import. Feast and Evidently serve one step each, and go when it ends.
EVERY_STEP = ["leverwise.components.steps", "pyarrow.dataset"]
MLFLOW = [
    "mlflow.store.model_registry.sqlalchemy_store",
    "mlflow.store.tracking.sqlalchemy_store",
]
# A request to an MLflow server loads MLflow's plug-ins, and one of them is all of Feast.
PLUG_INS = "mlflow.tracking.request_header.registry"
STATISTICS = ["scipy.stats", "sklearn.metrics"]
FIT = ["leverwise.evaluation.replay"]
NETWORK = "leverwise.estimator.learner"  # Lightning takes seconds, and a short table needs none
# Large tables take seconds to read before the request comes, and that time is used for these.
WHILE_WAITING = ["torch", "leverwise.feature_repo.store", *STATISTICS, *FIT]
# These steps run alone at the end, so their imports are done beside the fits.
LAST_STEPS = {
    "register": ["leverwise.components.registration", "leverwise.model_registry.packaging"],
    "publish": ["leverwise.components.publishing", "altair", "xlsxwriter"],
}


def main(pipeline: str) -> None:
    machine.collect_seldom()
    scratch.follow_the_owner()
    from leverwise.components import kubeflow
    from leverwise.pipelines import definitions, graph, schedule

    if schedule.forks():
        is_served = any(os.environ.get(name, "").startswith("http") for name in MLFLOW_URIS)
        schedule.preload([*EVERY_STEP, *MLFLOW, *([PLUG_INS] if is_served else [])])
        for name in WHILE_WAITING:
            has_request, _, _ = select.select([sys.stdin], [], [], 0)
            if not has_request:
                schedule.preload([name])
    request = json.load(sys.stdin)
    root = Path(request["root"])
    tasks = graph.tasks_of(
        definitions.build(pipeline, on_cluster=False), request["arguments"], root
    )
    fit = [*FIT, NETWORK] if request["network"] else FIT
    libraries = {"features": ["torch"]}  # Feast imports it
    if pipeline != "monitoring":
        libraries |= {"drift": STATISTICS, "train": fit, "backtest": fit, "replay": fit}
    libraries |= LAST_STEPS
    failed = schedule.run(tasks, kubeflow.__name__, root, libraries)
    events.emit(failed or "", "ended")


if __name__ == "__main__":
    main(sys.argv[1])
