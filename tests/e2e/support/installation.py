"""The chart's release: putting it in, looking inside it, and taking it out."""

import base64
import json
import os
from contextlib import contextmanager
from pathlib import Path

from tests.e2e.support import objects
from tests.e2e.support.cluster import SYSTEM, UnusableClusterError, name_of, until
from tests.e2e.support.objects import OWNED

CHART = Path(__file__).parents[3] / "charts/gatepass"
RELEASE = "gatepass"
GATEWAY = "gatepass-gateway-default"
DEFAULT_GATEWAY = "gateways.gatepass.dev/default"
ROLE = "gatepass.dev/role"
SECRETS = (
    "gatepass-ca",
    "gatepass-inspection-ca",
    "gatepass-signing-keys",
    "gatepass-database",
    "gatepass-database-owner",
)
WEBHOOKS = "mutatingwebhookconfigurations,validatingwebhookconfigurations"

_NAMESPACES = {SYSTEM, objects.AGENTS, objects.CAPTURED, objects.LEAKY, objects.UPSTREAMS}


class Installation:
    def __init__(self, cluster):
        self._cluster = cluster

    @contextmanager
    def standing(self):
        """The release, the upstream and the standing policy. With E2E_KEEP=1 they outlast it."""
        self._refuse_anothers()
        try:
            self._clear_workloads()
            if self._is_reusable():
                self._cluster.kubectl(
                    "apply", "--server-side", "--force-conflicts", "-f", CHART / "crds"
                )
            else:
                self.remove()
            self.install()
            self.surround()
            yield self
        except AssertionError as failure:
            failure.add_note(self.diagnosis())
            raise
        finally:
            if os.environ.get("E2E_KEEP") != "1":
                self._clear_workloads()
                self.remove()
                self._cluster.kubectl("delete", "namespaces", "-l", OWNED, "--timeout=120s")

    def install(self, *values, **structured):
        """Install or upgrade, with the image and these values alone."""
        repository, _, tag = self._cluster.image.rpartition(":")
        self._cluster.apply(objects.namespace(SYSTEM))
        self._cluster.helm(
            *("upgrade", "--install", RELEASE, CHART, "--reset-values", "--wait", "--timeout=4m"),
            *("--set-string", f"image.repository={repository},image.tag={tag}"),
            *(f"--set={each}" for each in values),
            *(f"--set-json={name}={json.dumps(value)}" for name, value in structured.items()),
        )

    def surround(self):
        surroundings, policy = objects.surroundings(self._cluster.image), objects.standing_policy()
        self._cluster.apply(*surroundings, *policy)
        self._cluster.wait(*(each for each in surroundings if each["kind"] == "Pod"), *policy)

    def uninstall(self):
        self._cluster.helm("uninstall", RELEASE, "--ignore-not-found", "--wait", "--timeout=2m")

    def remove(self):
        """Everything, data included. It has to work on a release that is broken."""
        cluster = self._cluster
        cluster.helm("uninstall", RELEASE, "--ignore-not-found", "--no-hooks")
        cluster.kubectl("delete", WEBHOOKS, RELEASE, "--ignore-not-found")
        cluster.kubectl("delete", "-f", CHART / "crds", "--ignore-not-found", "--timeout=120s")
        cluster.kubectl("delete", "namespace", SYSTEM, "--ignore-not-found", "--timeout=120s")

    def pods(self, role):
        return self._cluster.items("pods", "-l", f"{ROLE}={role}")

    def processes(self, role):
        """What changes if any of a role's containers is restarted or replaced."""
        statuses = (pod["status"].get("containerStatuses", ()) for pod in self.pods(role))
        return {each.get("containerID") for listed in statuses for each in listed}

    def leader(self):
        return self._cluster.get("lease/gatepass-operator")["spec"].get("holderIdentity")

    def address(self, service):
        return self._cluster.get("service", service)["spec"]["clusterIP"]

    def ca(self):
        return self._cluster.get("configmap/gatepass-ca")["data"]["ca.pem"]

    def gateway_status(self):
        return self._cluster.get(DEFAULT_GATEWAY)["status"]

    def loaded(self, other_than=None):
        """Wait until every replica has the default Gateway's revision, and return that."""

        def revision():
            status = self.gateway_status()
            revisions = {status["revision"], *(pod["revision"] for pod in status["pods"])}
            return len(revisions) == 1 and other_than not in revisions and status["revision"]

        return until(revision, "every gateway replica to load the bundle")

    def rolled_out(self, role):
        """Wait until a role's Deployment has its pods, and the old ones are gone."""
        deployment = f"deployment/{GATEWAY if role == 'gateway' else f'gatepass-{role}'}"
        self._cluster.kubectl("rollout", "status", "-n", SYSTEM, deployment, "--timeout=120s")
        replicas = self._cluster.get(deployment)["spec"]["replicas"]
        until(lambda: len(self.pods(role)) == replicas, f"the old {role} pods to go")

    @contextmanager
    def without_operator(self):
        scale = "scale", "-n", SYSTEM, "deployment/gatepass-operator", "--replicas"
        replicas = self._cluster.get("deployment/gatepass-operator")["spec"]["replicas"]
        self._cluster.kubectl(*scale, 0)
        try:
            self.rolled_out("operator")
            yield
        finally:
            self._cluster.kubectl(*scale, replicas)
            self.rolled_out("operator")

    def sql(self, statement, **variables):
        """The output's lines. Write a variable as :'name'."""
        url = base64.b64decode(self._cluster.get("secret/gatepass-database-owner")["data"]["url"])
        psql = objects.psql(*(f"--set={name}={value}" for name, value in variables.items()))
        # The URL goes on standard input, to keep its password out of failure messages.
        # Not every network plugin lets a pod reach itself through its Service.
        script = 'read -r url; PGHOSTADDR=127.0.0.1 exec "$@" "$url"'
        command = "sh", "-c", script, "-", *psql
        arguments = "exec", "-i", "-n", SYSTEM, "gatepass-postgres-0", "--", *command
        return self._cluster.kubectl(*arguments, stdin=f"{url.decode()}\n{statement}").splitlines()

    def on_rows(self, statement, permission):
        """Run a statement on a Permission's rows: it gets its WHERE clause here."""
        prefix = f"gatepass/{permission['metadata']['namespace']}/{name_of(permission)}/"
        return self.sql(f"{statement} WHERE starts_with(permission_id, :'prefix')", prefix=prefix)

    def rows(self, permission):
        """A Permission's rows, as JSON text."""
        return self.on_rows("SELECT to_json(p) FROM permission_registry p", permission)

    def records(self):
        return set(self.sql("SELECT chain, seq, hash FROM gatepass_audit_records"))

    def diagnosis(self):
        logs = "logs", "--all-containers", "--prefix", "--ignore-errors", "--tail=40"
        commands = [
            ("get", "pods", "-A", "-o", "wide"),
            ("get", "gatepass", "-A", "-o", "wide"),
            ("events", "-A", "--types=Warning"),
            (*logs, "-n", SYSTEM, "-l", f"!{OWNED}"),
            *((*logs, "-n", each, "-l", OWNED) for each in sorted(_NAMESPACES - {SYSTEM})),
        ]
        sections = []
        for command in commands:
            result = self._cluster.run("kubectl", *command, check=False)
            lines = (result.stdout + result.stderr).splitlines()
            shown = lines if command[0] == "logs" else lines[-40:]
            sections += [f"$ kubectl {' '.join(command)}", *(line[:400] for line in shown), ""]
        return "\n".join(sections)

    def _refuse_anothers(self):
        """What is deleted afterwards must be what these tests made."""
        cluster = self._cluster
        namespaces = cluster.items("namespaces")
        ours = {name_of(each) for each in namespaces if OWNED in each["metadata"].get("labels", {})}
        taken = _NAMESPACES & set(map(name_of, namespaces)) - ours
        found = [f"namespace {name}" for name in sorted(taken)]
        releases = json.loads(cluster.helm("list", "-A", "--max=10000", "-o", "json").stdout)
        found += [
            f"release {each['namespace']}/{each['name']}"
            for each in releases
            if each["chart"].startswith("gatepass-") and each["namespace"] not in ours
        ]
        if SYSTEM not in ours:
            found += cluster.kubectl(
                "get", WEBHOOKS, RELEASE, "--ignore-not-found", "-oname"
            ).split()
            if self._has_kinds():
                found += cluster.kubectl("get", "gatepass", "-A", "-oname").split()
        if found:
            listed = ", ".join(found[:5])
            raise UnusableClusterError(f"this cluster has what these tests did not make: {listed}")

    def _has_kinds(self):
        return self._cluster.kubectl("get", "-f", CHART / "crds", "--ignore-not-found", "-oname")

    def _is_reusable(self):
        status = self._cluster.helm("status", RELEASE, "-o", "json", check=False)
        release = json.loads(status.stdout or "{}")
        is_deployed = release.get("info", {}).get("status") == "deployed"
        return is_deployed and "database" not in release.get("config", {})

    def _clear_workloads(self):
        kinds = "jobs,pods,networkpolicies,secrets,services"
        for each in (kinds, "gatepass") if self._has_kinds() else (kinds,):
            self._cluster.kubectl("delete", each, "-A", "-l", OWNED, "--timeout=120s")
