"""kubectl, Helm and `gatepass`, aimed at the cluster in E2E_KUBECONFIG and at no other."""

import json
import os
import subprocess
import time
from pathlib import Path

from tests.support.programs import GATEPASS

SYSTEM = "gatepass-system"
DEADLINE = 90


class UnusableClusterError(Exception):
    pass


def until(condition, what, deadline=DEADLINE):
    """As `eventually`, but blocking, and at a pace that suits a process for each look."""
    end = time.monotonic() + deadline
    while not (result := condition()):
        assert time.monotonic() < end, f"timed out waiting for {what}"
        time.sleep(0.3)
    return result


def name_of(item):
    return item["metadata"]["name"]


def conditions_of(item):
    return {each["type"]: each for each in item.get("status", {}).get("conditions", ())}


def address_of(item):
    """The arguments that name an object to kubectl."""
    group = item["apiVersion"].rpartition("/")[0]
    kind = f"{item['kind']}.{group}" if group else item["kind"]
    return f"{kind}/{name_of(item)}", "-n", item["metadata"].get("namespace", "default")


def as_list(items):
    return json.dumps({"apiVersion": "v1", "kind": "List", "items": items})


class Cluster:
    def __init__(self):
        self.kubeconfig = os.environ.get("E2E_KUBECONFIG", "")
        self.image = os.environ.get("E2E_IMAGE", "")
        if not Path(self.kubeconfig).is_file():
            raise UnusableClusterError("E2E_KUBECONFIG names no file; `make e2e` starts a cluster")
        if ":" not in self.image.rpartition("/")[2] or "@" in self.image:
            raise UnusableClusterError("E2E_IMAGE must be REPOSITORY:TAG")
        # Helm's own variables could name another cluster.
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("HELM_KUBE")}
        self.environment = inherited | {"KUBECONFIG": self.kubeconfig}

    def run(self, *argv, stdin="", check=True):
        argv = [str(each) for each in argv]
        result = subprocess.run(
            argv, input=stdin, env=self.environment, capture_output=True, text=True, timeout=330
        )
        command = " ".join(argv)[:300]
        assert not (check and result.returncode), f"{command}\n{result.stdout}{result.stderr}"
        return result

    def kubectl(self, *arguments, stdin=""):
        return self.run("kubectl", *arguments, stdin=stdin).stdout

    def helm(self, *arguments, check=True):
        return self.run("helm", *arguments, "-n", SYSTEM, check=check)

    def gatepass(self, *arguments, **options):
        return self.run(GATEPASS, *arguments, **options)

    def apply(self, *items):
        self.kubectl("apply", "--server-side", "--force-conflicts", "-f-", stdin=as_list(items))

    def delete(self, *items):
        self.kubectl("delete", "--ignore-not-found", "--timeout=90s", "-f-", stdin=as_list(items))

    def refusal(self, item):
        """Why the API server would not create it. None if it would."""
        arguments = "create", "--dry-run=server", "-f-"
        result = self.run("kubectl", *arguments, stdin=json.dumps(item), check=False)
        return result.stderr if result.returncode else None

    def get(self, *what, namespace=SYSTEM):
        """An object, or None. Without a name, a List."""
        found = self.kubectl("get", "-n", namespace, *what, "--ignore-not-found", "-o", "json")
        return json.loads(found or "null")

    def items(self, *what, namespace=SYSTEM):
        return (self.get(*what, namespace=namespace) or {"items": []})["items"]

    def live(self, item):
        return self.get(*address_of(item))

    def patch(self, what, patch):
        """Merge a mapping into, or apply a JSON patch to, an object of the installation."""
        form = "json" if isinstance(patch, list) else "merge"
        self.kubectl("patch", "-n", SYSTEM, what, "--type", form, "-p", json.dumps(patch))

    def wait(self, *items, condition="Ready"):
        options = f"--for=condition={condition}", f"--timeout={DEADLINE}s"
        self.kubectl("wait", *options, "-f-", stdin=as_list(items))

    def fault(self, item, reason):
        """Wait until a resource is not Ready for `reason`, and return its conditions."""
        wanted = f'--for=jsonpath={{.status.conditions[?(@.type=="Ready")].reason}}={reason}'
        self.kubectl("wait", *address_of(item), wanted, "--timeout=30s")
        conditions = conditions_of(self.live(item))
        assert conditions["Ready"]["status"] == "False"
        return conditions

    def execute(self, pod, *command, container="main", check=True):
        arguments = "exec", *address_of(pod), "-c", container, "--", *command
        return self.run("kubectl", *arguments, check=check)

    def logs(self, pod, container="main"):
        return self.kubectl("logs", *address_of(pod), "-c", container)
