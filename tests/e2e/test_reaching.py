"""An unmodified pod reaches what its Permission names, and nothing else."""

import json
from urllib.parse import urlsplit

import pytest

from tests.e2e.support import objects
from tests.e2e.support.cluster import until
from tests.e2e.support.objects import AGENTS, ECHO, ECHO_PORT, HTTP_PORT, MODES, PRIVATE, WEB

both_modes = pytest.mark.parametrize("mode", MODES)


def test_a_client_that_reads_the_proxy_variables_is_judged_by_name(agent):
    for host in (WEB, ECHO):
        allowed = agent("fetch", f"http://{host}:{HTTP_PORT}/")
        assert (allowed["status"], allowed["body"]) == (200, "hello")
    refused = agent("fetch", f"http://{PRIVATE}:{HTTP_PORT}/")
    assert (refused["status"], refused["reason"]) == (403, "no_permission")
    assert refused["record"] in refused["body"]


@pytest.mark.parametrize("mode", ["transparent"])
def test_a_captured_client_needs_no_proxy_variables(agent):
    assert not agent("has_proxy")
    assert agent("fetch", f"http://{ECHO}:{HTTP_PORT}/")["status"] == 200
    assert agent("fetch", f"http://{PRIVATE}:{HTTP_PORT}/")["status"] != 200


@both_modes
def test_a_raw_socket_without_sni_is_judged_by_name(agent, spare):
    assert agent("echoes", f"{WEB}:{ECHO_PORT}")
    assert agent("echoes", f"{ECHO}:{ECHO_PORT}")
    assert agent.is_refused(f"{PRIVATE}:{ECHO_PORT}")
    assert agent.is_refused(spare)


@both_modes
def test_a_single_label_names_a_service_of_the_pods_own_namespace(agent, mode, make):
    own, alias = MODES[mode], {"type": "ExternalName", "externalName": WEB}
    tools, others = (f"{n}.{own}.svc.cluster.local:{ECHO_PORT}" for n in ("tools", "others"))
    make(
        *(objects.document("v1", "Service", n, own, spec=alias) for n in ("tools", "others")),
        objects.signing_key("short", tools, others),
        objects.permission("short", tools, namespace=own, key="short"),
    )
    agent.comes_to_reach(f"tools:{ECHO_PORT}")
    assert agent.is_refused(f"others:{ECHO_PORT}")


@both_modes
def test_libpq_works_unchanged(cluster, agent, mode, make, database):
    query = objects.psql(database, "-c", "SELECT 6 * 7")
    destination = f"{urlsplit(database).hostname}:5432"
    assert cluster.execute(agent.pod, *query, check=False).stderr.startswith("psql: error")
    make(
        objects.signing_key("db", destination),
        objects.permission("db", destination, namespace=MODES[mode], key="db"),
    )
    until(lambda: cluster.execute(agent.pod, *query, check=False).stdout == "42\n", "psql", 30)


def test_a_pod_of_another_service_account_starts_and_reaches_nothing(make, enter, idle_pod):
    stranger = enter(make(idle_pod("stranger", account="stranger")))
    refused = stranger("fetch", f"http://{WEB}:{HTTP_PORT}/")
    assert (refused["status"], refused["body"]) == (403, "forbidden")
    assert not stranger("echoes", f"{WEB}:{ECHO_PORT}")


def test_a_job_is_allowed_at_once_and_completes_and_its_rows_go(cluster, installation, make, spare):
    granted = objects.permission("batch", spare, subject={"serviceAccount": "batch"})
    make(objects.document("v1", "ServiceAccount", "batch", AGENTS), granted)
    cluster.wait(granted)
    main = objects.container(cluster.image, objects.python("probe", ["echoes", spare]))
    pod = objects.pod("batch", AGENTS, main, account="batch", restartPolicy="Never")
    template = {"metadata": {"labels": pod["metadata"]["labels"]}, "spec": pod["spec"]}
    spec = {"backoffLimit": 0, "template": template}
    job = make(objects.document("batch/v1", "Job", "batch", AGENTS, spec=spec))
    cluster.wait(job, condition="Complete")
    assert json.loads(cluster.logs(job)) is True
    until(lambda: not installation.rows(granted), "the Job's rows to go", 30)
