"""What each kind accepts, and the words in which it refuses the rest."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_network

import pytest
from cryptography.hazmat.primitives.asymmetric import ed25519
from hypothesis import given
from hypothesis import strategies as st

from gatepass import keys
from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.permissions.rows import Subject, derive_permission_id
from gatepass.resources.base import Metadata, Ref
from gatepass.resources.documents import Numeral
from gatepass.resources.fields import format_duration, parse_duration
from gatepass.resources.gateway import Gateway, GatewaySpec
from gatepass.resources.manifests import parse_object
from gatepass.resources.problems import InvalidResourcesError
from gatepass.times import BEGINNING, FOREVER
from tests.support.manifests import AGENT_KEY, AGENT_PEM, PINNED, document, permission, signing_key

ED25519_PEM = keys.spki_to_pem(keys.spki_of(ed25519.Ed25519PrivateKey.generate().public_key()))
TIMES = {"notBefore": "2030-01-01T00:00:00Z", "notAfter": "2030-02-01T00:00:00Z"}
SIGNATURE = {"destination": "API.example.com", "signature": "c2ln"}


def faults(written):
    with pytest.raises(InvalidResourcesError) as raised:
        parse_object(written)
    return [f"{problem.field}: {problem.message}" for problem in raised.value.problems]


def delegating(**fields):
    return signing_key(delegations=[{"destination": "*.example.com", **fields}])


def gateway(**spec):
    return document("Gateway", spec)


def signed(*signatures, **spec):
    return permission(**{"subject": PINNED, **TIMES, "signatures": list(signatures), **spec})


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (permission(colours=["a"]), "spec.colours: unknown field `colours`"),
        (permission(colour=None), "spec.colour: unknown field `colour`"),
        (permission(scopes={"proxy_path": ["*"]}), "did you mean `proxyPath`?"),
        (permission(scopes={"proxyPath": []}), "spec.scopes.proxyPath: must not be empty"),
        (permission(not_after="2030-01-01"), "`not_after`; did you mean `notAfter`?"),
        (permission(subject={"serviceaccount": "a"}), "did you mean `serviceAccount`?"),
        (delegating(network=[]), "spec.delegations[0].network: unknown field `network`; did you"),
        (document("Gateway", {}, namepsace="a"), "did you mean `namespace`?"),
        (permission(name="Upper"), "metadata.name: 'Upper' is not a Kubernetes name"),
        (permission(name="a" * 254), "metadata.name: must have at most 253 characters"),
        (permission(namespace="a.b"), "metadata.namespace: 'a.b' is not a namespace"),
        (permission(signingKeyRef=None), "spec.signingKeyRef: is required"),
        (permission(destinations=[]), "spec.destinations: must not be empty"),
        (permission(destinations="a"), "spec.destinations: must be a list, not text"),
        (permission(destinations=["a:0"]), "spec.destinations[0]: 'a:0' is not a destination"),
        (permission(destinations=[{"a": 443}]), "write host:port with no space"),
        (permission(destinations=["a"] * 257), "must have at most 256 entries"),
        (permission(subject={}), "spec.subject: give either serviceAccount, or identity and"),
        (permission(subject={"serviceAccount": "a", **PINNED}), "spec.subject: give either"),
        (permission(subject={"identity": "a"}), "spec.subject.publicKey: is required with"),
        (permission(subject={"publicKey": AGENT_PEM}), "spec.subject.identity: is required with"),
        (permission(subject=PINNED | {"identity": "user:a"}), "cannot claim an identity"),
        (permission(subject=PINNED | {"publicKey": "x"}), "not a PEM public key"),
        (permission(subject=PINNED | {"publicKey": AGENT_PEM * 2}), "several PEM blocks"),
        (permission(notAfter=1900000000), "spec.notAfter: must be text"),
        (permission(notAfter="1900000000"), "is not a time"),
        (permission(notAfter="01/02/2030"), "is not a time"),
        (permission(notAfter="2030-02-30"), "is not on the calendar"),
        (permission(notAfter="1960-01-01"), "spec.notAfter: must be later than 1970"),
        (permission(notBefore="9999-06-01"), "spec.notBefore: must be before the year 9999"),
        (permission(notBefore="2030-01-01", notAfter="2030-01-01"), "later than notBefore"),
        (signed(SIGNATURE, notAfter=None), "spec.notAfter: is required with signatures"),
        (signed(SIGNATURE, subject={"serviceAccount": "a"}), "need a subject with identity"),
        (signed(SIGNATURE, SIGNATURE), "[1].destination: api.example.com:443 is signed twice"),
        (signed(SIGNATURE | {"destination": "b"}), "b:443 is not among the destinations"),
        (signed(SIGNATURE | {"signature": "c2l!"}), "signature: is not valid base64"),
        (signed(SIGNATURE | {"signature": ""}), "signature: is empty"),
        (signing_key(delegations=[]), "spec.delegations: must not be empty"),
        (
            signing_key(delegations=[{"destination": "a"}, {"destination": "A:443"}]),
            "spec.delegations[1].destination: a:443 is delegated twice",
        ),
        (signing_key(publicKey=ED25519_PEM), "must be ECDSA P-256"),
        (signing_key(publicKey=AGENT_PEM, secretRef={"name": "a"}), "not both"),
        (signing_key(namespaces=["team-?"]), "is not a namespace or a glob"),
        (signing_key(subjects=["agent-[ab]"]), "only `*` is a wildcard"),
        (delegating(inspect="optional"), "must be 'required'"),
        (delegating(notBefore="2031-01-01", notAfter="2030-01-01"), "[0].notAfter: must be later"),
        (delegating(networks=["10.0.0.1/8"]), "host bits set; did you mean 10.0.0.0/8?"),
        (delegating(networks=["127.0.0.0/24"]), "loopback or link-local"),
        (delegating(networks=["169.254.0.0/16"]), "loopback or link-local"),
        (delegating(networks=["::1"]), "loopback or link-local"),
        (delegating(networks=["fe80::/64"]), "loopback or link-local"),
        (delegating(networks=["::ffff:127.0.0.0/104"]), "in IPv4 form"),
        (delegating(networks=[10]), "must be text"),
        (gateway(replicas=True), "must be a whole number in plain digits, not true or false"),
        (gateway(replicas="2"), "must be a whole number in plain digits, not text"),
        (gateway(replicas=-1), "spec.replicas: must be at least 0"),
        (gateway(dialTimeout=5), "add its unit"),
        (gateway(dialTimeout="11m"), "spec.dialTimeout: must be at most 10m"),
        (gateway(identityOid="one"), "is not an OID"),
        (document("Gateway", {}, "a.b"), "metadata.name: must have at most 40 characters, and no"),
        (gateway(resources={"limits": {"cpu": "1 core"}}), "limits.cpu: must be a quantity"),
        (gateway(resources={"limits": {"cpu": -1}}), "must be a quantity"),
        (gateway(resources={"limits": {"cpu": True}}), "must be a quantity"),
        (gateway(resources={"limits": {"cpu": Numeral("010")}}), "must have no leading zero"),
        (gateway(resources={"limit": {}}), "did you mean `limits`?"),
        (gateway(tolerations=["a"]), "spec.tolerations[0]: must be a mapping"),
        (gateway(affinity={"a": Numeral("010")}), "its numbers must be whole"),
        (gateway(affinity={"a": "a" * 70_000}), "must be at most 64 KiB"),
        (gateway(service={"type": "ExternalName"}), "spec.service.type: must be 'ClusterIP'"),
        (gateway(service={"hosts": ["a:443"]}), "neither a DNS name nor an IP address"),
        (gateway(service={"hosts": ["\u212a.test"]}), "neither a DNS name nor an IP address"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_fault_gets_one_message(written, expected):
    (fault,) = faults(written)
    assert expected in fault


@pytest.mark.parametrize("line_break", [*"\n\r\v\f\x1c\x1d\x1e\x85\u2028\u2029\0", "\r\n"])
@pytest.mark.parametrize("template", ["a{}b", "a{}", "{}a"])
def test_nothing_that_is_signed_can_hold_a_line_break(line_break, template):
    text = template.format(line_break)
    for field, written in {
        "metadata.name": permission(name=text),
        "metadata.namespace": permission(namespace=text),
        "spec.signingKeyRef": permission(signingKeyRef=text),
        "spec.subject.identity": permission(subject=PINNED | {"identity": text}),
        "spec.subject.serviceAccount": permission(subject={"serviceAccount": text}),
    }.items():
        with pytest.raises(InvalidResourcesError) as raised:
            parse_object(written)
        assert [problem.field for problem in raised.value.problems] == [field]
        assert str(raised.value).isprintable()


@pytest.mark.parametrize(
    ("written", "instant"),
    [
        ("2030-01-31", datetime(2030, 1, 31, tzinfo=UTC)),
        ("2030-01-31 9:00:00", datetime(2030, 1, 31, 9, tzinfo=UTC)),
        ("2030-01-31t09:00z", datetime(2030, 1, 31, 9, tzinfo=UTC)),
        ("2030-01-31T09:00:00+05:30", datetime(2030, 1, 31, 3, 30, tzinfo=UTC)),
        ("2030-01-31 09:00:00 -5", datetime(2030, 1, 31, 14, tzinfo=UTC)),
        ("2030-01-31T09:00:00.123456789Z", datetime(2030, 1, 31, 9, 0, 0, 123456, tzinfo=UTC)),
        ("9999-12-31T23:59:59-12:00", FOREVER),
    ],
)
def test_times(written, instant):
    spec = parse_object(permission(notBefore="0001-01-01T00:00:00+12:00", notAfter=written)).spec
    assert (spec.not_before, spec.not_after) == (BEGINNING, instant)
    assert spec.not_after.tzinfo is UTC


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("500ms", 0.5), ("5m", 300), ("1h30m", 5400), ("1.5h", 5400), ("2d", 172800)],
)
def test_durations(text, seconds):
    assert parse_duration(text) == timedelta(seconds=seconds)


@pytest.mark.parametrize(
    "text", ["", "5", "0s", "-5m", "5M", "5 m", "1w", "0.1ms", "999999999999d"]
)
def test_bad_durations(text):
    with pytest.raises(InvalidValueError, match="duration"):
        parse_duration(text)


@given(st.integers(1, 10**12).map(lambda count: timedelta(milliseconds=count)))
def test_a_duration_survives_being_written(duration):
    assert parse_duration(format_duration(duration)) == duration


def test_networks_may_be_wide_or_one_address():
    written = ["0.0.0.0/0", "10.1.2.3", "fd00::/8"]
    (delegation,) = parse_object(delegating(networks=written)).spec.delegations
    assert delegation.networks == tuple(map(ip_network, written))


def test_a_subject_key_may_be_of_any_type():
    resource = parse_object(permission(subject=PINNED | {"publicKey": ED25519_PEM}))
    assert resource.pinned_subject == Subject("agent-alpha", keys.spki_from_pem(ED25519_PEM))


def test_what_kubernetes_adds_is_ignored():
    added = {"resourceVersion": "7", "managedFields": [{}], "creationTimestamp": None, "uid": "u"}
    resource = parse_object(document("Gateway", None, namespace="", **added) | {"status": {"a": 1}})
    assert resource == Gateway(metadata=Metadata(name="x", uid="u"), spec=GatewaySpec())
    assert str(resource.ref) == "Gateway default/x"


def test_a_cluster_scoped_kind_drops_its_namespace():
    written = signing_key()
    written["metadata"]["namespace"] = "agents"
    assert parse_object(written).ref == Ref("SigningKey", "", "platform")


def test_a_gateways_own_resources_replace_the_default_ones():
    def resources(**spec):
        return parse_object(gateway(**spec)).document()["spec"]["resources"]

    assert resources() == {"requests": {"cpu": "100m", "memory": "128Mi"}, "limits": {}}
    for half in (Numeral("0.5"), 0.5, "0.5"):
        assert resources(resources={"limits": {"cpu": half, "memory": 64}}) == {
            "requests": {},
            "limits": {"cpu": "0.5", "memory": "64"},
        }


def test_python_callers_pass_python_values():
    spec = GatewaySpec(dial_timeout=timedelta(milliseconds=250))
    assert spec == parse_object(gateway(dialTimeout="250ms")).spec


@pytest.mark.parametrize(
    "written", [signed(SIGNATURE), delegating(networks=["10.0.0.0/8"], **TIMES), gateway()]
)
def test_the_normal_form_reads_back_the_same(written):
    resource = parse_object(written)
    assert parse_object(resource.document()) == resource


def test_offline_rows_carry_their_signatures():
    resource = parse_object(signed(SIGNATURE, destinations=["b:80", "api.example.com", "B:080"]))
    assert resource.spec.destinations == (Destination("b", 80), Destination("api.example.com", 443))
    rows = resource.offline_rows()
    assert [row.signature for row in rows] == [b"", b"sig"]
    assert rows[0].permission_id == derive_permission_id("default", "x", "b:80", AGENT_KEY)
    assert rows[0].key_id == "platform"
    assert parse_object(permission(subject=PINNED)).offline_rows() == []
    assert parse_object(permission(**TIMES)).offline_rows() == []
