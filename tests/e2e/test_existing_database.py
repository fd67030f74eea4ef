from gatepass.pki.certificates import certificate_pem
from tests.e2e.support import objects
from tests.e2e.support.cluster import SYSTEM
from tests.e2e.support.objects import ECHO_PORT, PRIVATE, UPSTREAMS, WEB


def test_the_chart_installs_on_an_existing_database(
    cluster, installation, database, database_ca, make, enter, idle_pod
):
    installation.remove()
    url = f"{database}?sslmode=verify-full&sslrootcert=/etc/gatepass/database-ca/ca.crt"
    trust = {"ca.crt": certificate_pem(database_ca.certificate).decode()}
    cluster.apply(
        objects.namespace(SYSTEM),
        objects.secret("existing", SYSTEM, {"uri": url}),
        objects.document("v1", "ConfigMap", "gatepass-database-ca", SYSTEM, data=trust),
    )
    installation.install("database.existingSecret=existing", "database.existingSecretKey=uri")
    installation.surround()
    assert cluster.items("statefulsets,persistentvolumeclaims") == []

    agent = enter(make(idle_pod("elsewhere")))
    assert agent("echoes", f"{WEB}:{ECHO_PORT}")
    assert agent.is_refused(f"{PRIVATE}:{ECHO_PORT}")
    own = database.replace("db.upstreams.svc.cluster.local", "127.0.0.1")
    events = objects.psql(own, "-c", "SELECT DISTINCT event FROM gatepass_audit_records")
    recorded = cluster.execute(cluster.get("pod/db", namespace=UPSTREAMS), *events).stdout
    assert "tunnel.allowed" in recorded.split()
