"""A Gateway's logins and certificates must fit in one Secret."""

from collections import Counter

from gatepass.permissions.secrets import SECRETS_FILE, ClaimSecrets, GatewaySecrets
from gatepass.resources.base import Ref
from gatepass_operator.kubernetes.delivery import SECRET_BYTES, Delivery
from gatepass_operator.kubernetes.objects import secret_values
from tests.operator.test_workloads import workload

ENTRY = ClaimSecrets(route="r", credentials={"username": "app", "password": "p" * 10_000})


def secrets_of(**counts):
    keys = (f"DBService {tenant}/db-{n}" for tenant, count in counts.items() for n in range(count))
    return GatewaySecrets(format=1, claims=dict.fromkeys(keys, ENTRY))


def test_what_fits_arrives_whole_beside_the_gateways_key():
    secrets, made = secrets_of(system=2, shop=90), workload()
    delivery = Delivery.of(None, secrets, "system")
    secret = made.claims_secret(delivery.secrets)
    assert GatewaySecrets.from_json(secret_values(secret)[SECRETS_FILE]) == secrets
    assert not delivery.left_out
    volumes = made.deployment["spec"]["template"]["spec"]["volumes"]
    (sources,) = (each["projected"]["sources"] for each in volumes if each["name"] == "tls")
    mounted = [each["secret"]["name"] for each in sources]
    assert mounted == [each["metadata"]["name"] for each in (made.secret(b""), secret)]


def test_when_there_is_no_room_the_largest_tenants_lose_their_newest():
    delivery = Delivery.of(None, secrets_of(large=50, larger=60, small=5, system=59), "system")
    assert SECRET_BYTES * 0.98 < len(delivery.secrets.as_json) <= SECRET_BYTES
    lost = Counter(ref.namespace for ref in delivery.left_out)
    assert lost == {"large": 50 - 17, "larger": 60 - 17}
    assert len(delivery.secrets.claims) + len(delivery.left_out) == 174
    assert "DBService large/db-16" in delivery.secrets.claims
    assert Ref("DBService", "large", "db-17") in delivery.left_out
