import subprocess

import jsonschema
import kubernetes_validate
import pytest
import yaml

from leverwise.components.rayjob import manifest
from leverwise.pipelines.cluster import SERVICE_ACCOUNT
from tests.support import pods, worlds

KUBERNETES = "1.33"


@pytest.fixture(scope="module")
def objects():
    rendered = subprocess.check_output(
        [worlds.BIN / "kubectl", "kustomize", worlds.ROOT / "manifests/overlays/example"]
    )
    return {(o["kind"], o["metadata"]["name"]): o for o in yaml.safe_load_all(rendered)}


@pytest.fixture(scope="module")
def rayjob(objects):
    template = objects["ConfigMap", "leverwise-rayjob"]["data"]["rayjob.yaml"]
    return manifest(template, "leverwise-20260105-060000-abcdef", "s3://b/x", "leverwise:1")


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compiled")
    worlds.invoke("compile", "--out", folder)
    return [list(yaml.safe_load_all(file.read_text())) for file in sorted(folder.iterdir())]


def found(tree, key):
    """Every value under `key`, at any depth."""
    for name, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        if name == key:
            yield value
        if isinstance(value, dict | list):
            yield from found(value, key)


def test_every_object_fits_its_schema(objects):
    for content in objects.values():
        assert kubernetes_validate.validate(content, KUBERNETES, strict=True)


def closed(schema):
    """With unknown fields forbidden, which the definition itself leaves to the API server."""
    if "properties" in schema:
        fields = {name: closed(field) for name, field in schema["properties"].items()}
        return schema | {"properties": fields, "additionalProperties": False}
    return schema | ({"items": closed(schema["items"])} if "items" in schema else {})


def test_the_rayjob_fits_kuberays_schema_and_a_misspelling_would_not(rayjob):
    definition = yaml.load(
        worlds.shared("schemas/ray.io_rayjobs.yaml").read_text(), yaml.CSafeLoader
    )
    (version,) = (v for v in definition["spec"]["versions"] if v["name"] == "v1")
    validator = jsonschema.Draft7Validator(closed(version["schema"]["openAPIV3Schema"]))
    validator.validate(rayjob)
    assert not validator.is_valid(
        rayjob | {"spec": rayjob["spec"] | {"shutdownAfterJobFinish": True}}
    )
    assert len(rayjob["metadata"]["name"]) <= 47
    assert list(found(rayjob, "image")) == ["leverwise:1"] * 3


def test_all_that_is_named_is_provided_or_documented(objects, rayjob, compiled):
    everything = [rayjob, *objects.values()]
    manual = (worlds.ROOT / "docs/deployment.md").read_text()
    named = {(ref["name"], ref["key"]) for ref in found(everything, "secretKeyRef")}
    for _, platform in compiled:
        for step in platform["platforms"]["kubernetes"]["deploymentSpec"]["executors"].values():
            named |= {(source, key) for source, key, _ in pods.references(step)}
    assert len(named) == 9
    for source, key in named:
        if provided := objects.get(("ConfigMap", source)):
            assert key in provided["data"]
        else:
            creation = manual.partition(f"create secret generic {source} ")[2].partition("kubectl")[
                0
            ]
            assert f"--from-literal={key}=" in creation
    assert {ref["name"] for ref in found(everything, "secretRef")} <= {
        source for source, _ in named
    }
    assert all(("ConfigMap", ref["name"]) in objects for ref in found(everything, "configMapRef"))
    for account in (SERVICE_ACCOUNT, *found(everything, "serviceAccountName")):
        assert ("ServiceAccount", account) in objects


def test_nothing_secret_is_committed_and_nothing_is_exposed(objects):
    assert not {kind for kind, _ in objects} & {"Secret", "Ingress", "ClusterRole"}
    services = [content["spec"] for (kind, _), content in objects.items() if kind == "Service"]
    assert {service.get("type", "ClusterIP") for service in services} == {"ClusterIP"}
    guarded = [
        o["spec"]["podSelector"]["matchLabels"]
        for (k, _), o in objects.items()
        if k == "NetworkPolicy"
    ]
    assert all(service["selector"] in guarded for service in services)


def test_the_cronjobs_use_the_overlays_image_and_real_options(objects):
    image = objects["ConfigMap", "leverwise"]["data"]["LEVERWISE_IMAGE"]
    for name in ("leverwise-watch", "leverwise-monitor"):
        ((container,),) = found(objects["CronJob", name], "containers")
        assert container["image"] == image
        assert "Usage" in worlds.invoke(*container["args"], "--help")


def test_every_step_declares_resources_and_retries(compiled):
    assert len(compiled) == 3
    for pipeline, _ in compiled:
        assert all(
            task["retryPolicy"]["maxRetryCount"]
            for task in pipeline["root"]["dag"]["tasks"].values()
        )
        assert all(c["resources"]["resourceMemoryLimit"] for c in found(pipeline, "container"))
