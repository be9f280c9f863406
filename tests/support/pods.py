"""A compiled pipeline's own container commands, run one by one as Kubeflow's launcher runs them."""

import json
import shutil
from graphlib import TopologicalSorter

import yaml


def run_compiled(package, parameters, provided, folder, execute, fields=None):
    """`provided` has each ConfigMap's and Secret's keys. Returns every step's outputs.

    `execute(command, environment, folder)` runs one step, whose folder holds only its artifacts.
    `fields` is the metadata of the steps' pod, where there is one.
    """
    pipeline, platform = yaml.safe_load_all(package.read_text())
    tasks, done = pipeline["root"]["dag"]["tasks"], {}
    graph = {name: task.get("dependentTasks", []) for name, task in tasks.items()}
    for name in TopologicalSorter(graph).static_order():
        component = pipeline["components"][tasks[name]["componentRef"]["name"]]
        label, own = component["executorLabel"], folder / name
        container = pipeline["deploymentSpec"]["executors"][label]["container"]
        settings = platform["platforms"]["kubernetes"]["deploymentSpec"]["executors"][label]
        own.mkdir(parents=True)

        inputs = _inputs(tasks[name]["inputs"], parameters, done, own)
        declared = component.get("outputDefinitions", {})
        outputs = {
            "artifacts": {
                key: _artifact(key, spec["artifactType"], own)
                for key, spec in declared.get("artifacts", {}).items()
            },
            "parameters": {
                key: {"outputFile": str(own / key)} for key in declared.get("parameters", {})
            },
            "outputFile": str(own / "output.json"),
        }
        request = json.dumps({"inputs": inputs, "outputs": outputs})
        command = [
            part.replace("{{$}}", request) for part in container["command"] + container["args"]
        ]
        environment = {variable["name"]: variable["value"] for variable in container.get("env", ())}
        for source, key, variable in references(settings):
            if key in provided.get(source, ()):  # each is optional
                environment[variable] = provided[source][key]
        for field in settings.get("fieldPathAsEnv", ()) if fields else ():
            environment[field["name"]] = fields[field["fieldPath"].removeprefix("metadata.")]
        execute(command, environment, own)
        done[name] = json.loads((own / "output.json").read_text())
        done[name]["types"] = {
            key: spec["artifactType"] for key, spec in declared.get("artifacts", {}).items()
        }
    return done


def references(settings):
    """(ConfigMap or Secret, key, variable) for all that one step takes from the cluster."""
    for kind in ("configMap", "secret"):
        for source in settings.get(f"{kind}AsEnv", ()):
            for pair in source["keyToEnv"]:
                yield source[f"{kind}Name"], pair[f"{kind}Key"], pair["envVar"]


def _inputs(wiring, parameters, done, own):
    values, artifacts = {}, {}
    for key, source in wiring.get("parameters", {}).items():
        if "componentInputParameter" in source:
            values[key] = parameters[source["componentInputParameter"]]
        elif made := source.get("taskOutputParameter"):
            values[key] = done[made["producerTask"]]["parameterValues"][made["outputParameterKey"]]
        else:
            values[key] = source["runtimeValue"]["constant"]
    for key, source in wiring.get("artifacts", {}).items():
        producer, output = (
            source["taskOutputArtifact"][k] for k in ("producerTask", "outputArtifactKey")
        )
        shutil.copytree(own.parent / producer / output, own / key)
        artifacts[key] = _artifact(key, done[producer]["types"][output], own)
    return {"parameterValues": values, "artifacts": artifacts}


def _artifact(key, kind, own):
    return {"artifacts": [{"name": key, "type": kind, "uri": str(own / key), "metadata": {}}]}
