"""A real Kubernetes API server on loopback, with etcd and the garbage collector, and no nodes."""

import base64
import json
import os
import re
import secrets
import shutil
import subprocess
from contextlib import ExitStack, contextmanager

import pytest
import yaml

from tests.support import services, worlds
from tests.support.services import LOOPBACK

PROGRAMS = ("etcd", "kube-apiserver", "kube-controller-manager")
AUDIT = {
    "apiVersion": "audit.k8s.io/v1",
    "kind": "Policy",
    "omitStages": ["RequestReceived"],
    "rules": [{"level": "Metadata", "userGroups": ["system:serviceaccounts"]}],
}


def require(*programs):
    if missing := [name for name in programs if not shutil.which(name)]:
        pytest.skip(f"{', '.join(missing)} not found: see docs/contributing.md")


class ControlPlane:
    """Acts as the cluster's administrator."""

    def __init__(self, folder, port, token):
        self.folder, self.port, self.authority = folder, port, folder / "apiserver.crt"
        self.kubeconfig = self.write_config("admin", token, "default")
        path = f"{worlds.BIN}{os.pathsep}{os.environ['PATH']}"
        self.env = os.environ | {"KUBECONFIG": self.kubeconfig, "HOME": str(folder), "PATH": path}

    def kubectl(self, *arguments, check=True, **options):
        line = [worlds.BIN / "kubectl", *map(str, arguments)]
        done = subprocess.run(line, env=self.env, capture_output=True, text=True, **options)
        assert not (check and done.returncode), done.stderr
        return done

    def get(self, namespace, *what):
        return json.loads(self.kubectl("get", "-n", namespace, "-o", "json", *what).stdout)

    def create(self, namespace, content, *options):
        line = ["create", "-n", namespace, "-o", "json", "-f", "-", *options]
        return json.loads(self.kubectl(*line, input=json.dumps(content)).stdout)

    def token(self, namespace, account):
        return self.kubectl("create", "token", "-n", namespace, account).stdout.strip()

    def write_config(self, user, token, namespace):
        server = {"server": f"https://{LOOPBACK}:{self.port}"}
        server["certificate-authority"] = str(self.authority)
        context = {"cluster": "test", "user": user, "namespace": namespace}
        config = {
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": user, "user": {"token": token}}],
            "contexts": [{"name": "test", "context": context}],
            "current-context": "test",
        }
        (path := self.folder / f"{user}.yaml").write_text(yaml.safe_dump(config))
        return str(path)

    def install(self, overlay, namespace, account):
        """What Kubeflow would have made, and then the manual's own commands."""
        self.kubectl("create", "namespace", namespace)
        self.kubectl(
            "label", "namespace", namespace, "pod-security.kubernetes.io/enforce=restricted"
        )
        self.kubectl("create", "serviceaccount", "-n", namespace, account)
        blocks = re.findall(
            r"```sh\n(.*?)```", (worlds.ROOT / "docs/deployment.md").read_text(), re.S
        )
        script = "".join(b for b in blocks if re.search("create secret|apply -k", b))
        env = {"namespace": namespace, "overlay": overlay, **services.KEYS}
        subprocess.run(["bash", "-euc", script], env=self.env | env, cwd=worlds.ROOT, check=True)

    def provided(self, namespace):
        """Each ConfigMap's and Secret's keys, by its name."""
        found = {}
        for item in self.get(namespace, "configmaps,secrets")["items"]:
            data = item["data"]
            if item["kind"] == "Secret":
                data = {key: base64.b64decode(value).decode() for key, value in data.items()}
            found.setdefault(item["metadata"]["name"], {}).update(data)
        return found

    def calls(self, account):
        """(group, resource, verb) of all that the account has asked, from the audit log."""
        events = map(json.loads, (self.folder / "audit.log").read_text().splitlines())
        return {
            (about.get("apiGroup", ""), about.get("resource", event["requestURI"]), event["verb"])
            for event in events
            for about in [event.get("objectRef", {})]
            if event["user"]["username"].endswith(f":{account}")
        }


@contextmanager
def control_plane(folder):
    """It knows RayJobs, by KubeRay's own definition."""
    require(*PROGRAMS)
    definition, token = worlds.shared("schemas/ray.io_rayjobs.yaml"), secrets.token_hex(16)
    port, *ports = (services.free_port() for _ in range(3))
    clients, peers = (f"http://{LOOPBACK}:{each}" for each in ports)
    (folder / "tokens.csv").write_text(f"{token},admin,1,system:masters\n")
    (folder / "audit.yaml").write_text(yaml.safe_dump(AUDIT))
    subprocess.run(["openssl", "genrsa", "-out", folder / "key", "2048"], check=True)
    etcd = {
        "data-dir": "etcd",
        "listen-client-urls": clients,
        "advertise-client-urls": clients,
        "listen-peer-urls": peers,
        "initial-advertise-peer-urls": peers,
        "initial-cluster": f"default={peers}",
    }
    server = {
        "etcd-servers": clients,
        "cert-dir": folder,
        "secure-port": port,
        "bind-address": LOOPBACK,
        "advertise-address": LOOPBACK,
        "endpoint-reconciler-type": "none",
        "service-cluster-ip-range": "10.96.0.0/24",
        "service-account-issuer": "leverwise-tests",
        "service-account-key-file": "key",
        "service-account-signing-key-file": "key",
        "authorization-mode": "RBAC",
        "token-auth-file": "tokens.csv",
        "audit-policy-file": "audit.yaml",
        "audit-log-path": "audit.log",
    }
    plane = ControlPlane(folder, port, token)
    collector = {"kubeconfig": plane.kubeconfig, "controllers": "garbagecollector"}
    collector |= {"secure-port": 0, "leader-elect": "false"}
    with ExitStack() as stack:

        def start(program, flags, port=None):
            line = [program, *(f"--{name}={value}" for name, value in flags.items())]
            log = stack.enter_context((folder / f"{program}.log").open("w"))
            stack.enter_context(services.serving(line, port, cwd=folder, stderr=log))

        def answers(path):
            ask = ["get", "--raw", path]
            services.wait_until(lambda: not plane.kubectl(*ask, check=False).returncode, path)

        start("etcd", etcd, ports[0])
        start("kube-apiserver", server, port)
        answers("/readyz")
        plane.kubectl("create", "-f", definition)
        answers("/apis/ray.io/v1/rayjobs")
        start("kube-controller-manager", collector)
        yield plane
