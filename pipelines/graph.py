"""A compiled pipeline's tasks, read from Kubeflow's intermediate representation."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from google.protobuf.json_format import MessageToDict
from kfp import dsl

ARTIFACTS = {
    kind.schema_title: kind
    for kind in (dsl.Artifact, dsl.Dataset, dsl.HTML, dsl.Metrics, dsl.Model)
}
# A condition or a loop adds another key. Neither is run here, and neither may be passed over.
KNOWN_KEYS = {"taskInfo", "componentRef", "inputs", "dependentTasks", "cachingOptions"}
Message = dict[str, Any]


@dataclass(frozen=True)
class Task:
    """One call of a component's function."""

    name: str
    function: str
    after: list[str]  # the tasks that must have ended
    arguments: dict[str, Any]  # the values that are known at the start, and every artifact
    results: dict[str, str]  # the other arguments, each with the task that returns it


def tasks_of(pipeline: Any, arguments: Mapping[str, Any], root: Path) -> dict[str, Task]:
    """By name. An artifact's place is `root/<task>/<output>`.

    Args:
        pipeline: As `dsl.pipeline` returns it, of Python components.
        arguments: The pipeline's own. Those that are left out take their defaults.
        root: A folder for the artifacts.
    """
    spec = MessageToDict(pipeline.pipeline_spec)
    declared = spec["root"].get("inputDefinitions", {}).get("parameters", {})
    given = {name: each.get("defaultValue") for name, each in declared.items()} | dict(arguments)
    tasks = spec["root"]["dag"]["tasks"]
    return {name: _task(name, task, spec, given, root) for name, task in tasks.items()}


def _task(name: str, task: Message, spec: Message, given: Mapping[str, Any], root: Path) -> Task:
    component = spec["components"][task["componentRef"]["name"]]
    if set(task) - KNOWN_KEYS or "executorLabel" not in component:
        raise NotImplementedError(f"The task {name!r} is not a plain call of a component.")
    command = spec["deploymentSpec"]["executors"][component["executorLabel"]]["container"]["args"]
    takes = component.get("inputDefinitions", {})
    inputs = task.get("inputs", {})

    arguments = {}
    results = {}
    for key, source in inputs.get("parameters", {}).items():
        if "taskOutputParameter" in source:
            results[key] = source["taskOutputParameter"]["producerTask"]
            continue
        if "runtimeValue" in source:
            value = source["runtimeValue"]["constant"]
        else:
            value = given[source["componentInputParameter"]]
        is_whole = takes["parameters"][key]["parameterType"] == "NUMBER_INTEGER"
        arguments[key] = int(value) if is_whole else value  # every stored number is a float
    for key, source in inputs.get("artifacts", {}).items():
        output = source["taskOutputArtifact"]
        place = root / output["producerTask"] / output["outputArtifactKey"]
        arguments[key] = _artifact(takes["artifacts"][key], place)
    for key, definition in component.get("outputDefinitions", {}).get("artifacts", {}).items():
        arguments[key] = _artifact(definition, root / name / key)

    function = command[command.index("--function_to_execute") + 1]
    return Task(name, function, task.get("dependentTasks", []), arguments, results)


def _artifact(definition: Message, place: Path) -> Any:
    return ARTIFACTS[definition["artifactType"]["schemaTitle"]](name=place.name, uri=str(place))
