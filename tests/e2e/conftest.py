"""One installation, and a few long-lived pods, serve every test. `make e2e` runs them."""

from contextlib import ExitStack

import pytest

from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role
from gatepass.times import utc_now
from tests.e2e.support import objects
from tests.e2e.support.agents import Agent
from tests.e2e.support.cluster import Cluster, UnusableClusterError
from tests.e2e.support.installation import Installation

# These disturb the installation, each more than the one before.
LAST = ["test_repair", "test_outages", "test_upgrade", "test_uninstall", "test_existing_database"]
INSTALLATION = pytest.StashKey[Installation]()

START_POSTGRES = f"""
    PATH={objects.POSTGRES_BIN}:$PATH
    export PGDATA=/tmp/data
    initdb --username=postgres --encoding=UTF8 --auth=trust --no-sync
    echo 'host all all all scram-sha-256' >>$PGDATA/pg_hba.conf
    postgres --single postgres <<SQL
CREATE ROLE owner LOGIN CREATEROLE PASSWORD 'only-for-tests'
CREATE DATABASE existing OWNER owner
SQL
    umask 077; echo "$TLS" | tee $PGDATA/server.crt >$PGDATA/server.key
    exec postgres -c listen_addresses='*' -c unix_socket_directories=/tmp -c ssl=on
"""


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: LAST.index(item.path.stem) if item.path.stem in LAST else -1)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed and (installation := item.config.stash.get(INSTALLATION, None)):
        report.sections.append(("the cluster", installation.diagnosis()))
    return report


@pytest.fixture(scope="session")
def cluster():
    try:
        return Cluster()
    except UnusableClusterError as error:
        pytest.exit(str(error), pytest.ExitCode.USAGE_ERROR)


@pytest.fixture(scope="session", autouse=True)
def installation(cluster, pytestconfig):
    try:
        with Installation(cluster).standing() as installed:
            pytestconfig.stash[INSTALLATION] = installed
            yield installed
            del pytestconfig.stash[INSTALLATION]
    except UnusableClusterError as error:
        pytest.exit(str(error), pytest.ExitCode.USAGE_ERROR)


@pytest.fixture
def make(cluster):
    """Applies objects for the length of one test, and returns the last."""
    made = []

    def apply(*items):
        made.extend(items)
        cluster.apply(*items)
        return items[-1]

    yield apply
    if made:
        cluster.delete(*reversed(made))


@pytest.fixture
def enter(cluster, make):
    """Waits for a pod, and gives an Agent in it. It leaves before `make` deletes the pod."""
    with ExitStack() as stack:

        def agent_in(pod):
            cluster.wait(pod)
            return stack.enter_context(Agent(cluster, pod))

        yield agent_in


@pytest.fixture
def idle_pod(cluster):
    def described(name, namespace=objects.AGENTS, **options):
        return objects.pod(name, namespace, objects.container(cluster.image), **options)

    return described


@pytest.fixture
def mode():
    """A test that is about both modes overrides this with a parameter."""
    return "resolver"


@pytest.fixture
def agent(cluster, mode, idle_pod, enter):
    """In a pod that tests share, and that has the standing policy's permissions."""
    pod = idle_pod("shared", objects.MODES[mode])
    if not cluster.live(pod):
        cluster.apply(pod)
    return enter(pod)


@pytest.fixture(scope="session")
def unused_ports():
    return {"spare": iter(objects.SPARE_PORTS), "undelegated": iter(objects.UNDELEGATED_PORTS)}


@pytest.fixture
def spare(unused_ports):
    """A destination of this test's own, which echoes, and which the standing key delegates."""
    return f"{objects.ECHO}:{next(unused_ports['spare'])}"


@pytest.fixture
def undelegated(unused_ports):
    return f"{objects.ECHO}:{next(unused_ports['undelegated'])}"


@pytest.fixture(scope="session")
def database_ca():
    return CertificateAuthority.generate(utc_now())


@pytest.fixture(scope="session")
def database(cluster, installation, database_ca):
    """The owner's URL of a Postgres that is not the chart's."""
    nobody = 65534  # initdb needs a user with a passwd entry
    pod = objects.server("db", cluster.image, ["sh", "-ec", START_POSTGRES], 5432, user=nobody)
    host = "db.upstreams.svc.cluster.local"
    tls = database_ca.issue(Role.WORKLOAD, utc_now(), hosts=[host]).to_pem().decode()
    pod["spec"]["containers"][0]["env"] = [{"name": "TLS", "value": tls}]
    cluster.apply(pod, objects.service("db", "db", 5432))
    cluster.wait(pod)
    return f"postgresql://owner:only-for-tests@{host}:5432/existing"
