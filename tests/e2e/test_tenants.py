"""A tenant has what a SigningKey delegates to it, whatever it writes in its own namespace."""

from gatepass import keys
from gatepass.pki.certificates import signing_request
from tests.e2e.support import objects
from tests.e2e.support.cluster import SYSTEM, name_of
from tests.e2e.support.objects import ACCOUNT, AGENTS, CAPTURED, permission, signing_key
from tests.support.manifests import AGENT_PEM


def pinned(identity):
    return {"identity": identity, "publicKey": AGENT_PEM}


def test_only_the_delegated_addresses_count(cluster, make, agent, spare, undelegated):
    cluster.fault(make(permission("greedy", spare, undelegated)), "NotDelegated")
    agent.comes_to_reach(spare)
    assert agent.is_refused(undelegated)


def test_a_key_serves_only_the_namespaces_that_it_lists(cluster, make, agent, spare):
    listed = permission("listed", spare, namespace=CAPTURED, key="theirs")
    unlisted = permission("unlisted", spare, key="theirs")
    make(signing_key("theirs", spare, namespaces=[CAPTURED]), listed, unlisted)
    cluster.wait(listed)
    assert f"namespace {AGENTS}" in cluster.fault(unlisted, "NotDelegated")["Ready"]["message"]
    assert agent.is_refused(spare)


def test_a_free_name_must_match_the_keys_subjects(cluster, installation, make, spare):
    within = permission("within", spare, subject=pinned("partner-1"))
    outside = permission("outside", spare, subject=pinned("administrator"))
    make(within, outside)
    cluster.wait(within)
    cluster.fault(outside, "NotDelegated")
    assert (len(installation.rows(within)), installation.rows(outside)) == (1, [])


def test_a_pinned_key_cannot_claim_a_service_account_or_a_person(cluster, spare):
    assert cluster.refusal(permission("new", spare, subject=pinned("partner-1"))) is None
    for identity in (f"system:serviceaccount:{CAPTURED}:{ACCOUNT}", "user:alice"):
        assert "subject.identity" in cluster.refusal(
            permission("new", spare, subject=pinned(identity))
        )


def test_a_tenant_speaks_only_for_its_own_service_accounts(cluster, make, agent, spare):
    for subject in (
        {"serviceAccount": f"{AGENTS}/{ACCOUNT}"},
        {"serviceAccount": f"{AGENTS}:{ACCOUNT}"},
        {"serviceAccount": ACCOUNT, "namespace": AGENTS},
    ):
        assert "subject" in cluster.refusal(
            permission("new", spare, namespace=CAPTURED, subject=subject)
        )
    cluster.wait(make(permission("namesake", spare, namespace=CAPTURED)))
    assert agent.is_refused(spare)


def test_a_tenants_gateway_makes_nothing(cluster, make):
    cluster.fault(make(objects.gateway("own", AGENTS)), "WrongNamespace")
    kinds = "deployments,services,secrets,configmaps"
    assert cluster.items(kinds, "-A", "-l", "gatepass.dev/gateway=default")
    assert cluster.items(kinds, "-A", "-l", "gatepass.dev/gateway=own") == []


def test_a_tenants_secret_does_not_stand_behind_a_signing_key(cluster, make, agent, spare):
    entries = {"tls.key": keys.private_key_pem(keys.generate_key()).decode()}
    key = signing_key("brought", spare, secretRef={"name": "brought"})
    make(objects.secret("brought", AGENTS, entries), key, permission("new", spare, key="brought"))
    cluster.fault(key, "KeyMissing")
    assert agent.is_refused(spare)
    make(objects.secret("brought", SYSTEM, entries))
    agent.comes_to_reach(spare)


def test_only_the_operators_token_gets_a_gateways_certificate(cluster, installation, agent):
    authority = f"{installation.address('gatepass-authority')}:8443"
    trust = f"gatepass-authority.{SYSTEM}.svc", installation.ca()
    request = signing_request(keys.generate_key()).decode()

    def ask(pod, audience="gatepass"):
        token = cluster.kubectl(
            *("create", "token", pod["spec"]["serviceAccountName"], f"--audience={audience}"),
            *("-n", pod["metadata"]["namespace"], "--duration=10m"),
            *("--bound-object-kind=Pod", f"--bound-object-name={name_of(pod)}"),
        )
        path = "/v1/certify?role=gateway&host=gateway.test"
        return agent("post", authority, *trust, path, token.strip(), request)["status"]

    operator = installation.pods("operator")[0]
    assert (ask(agent.pod), ask(operator, "another"), ask(operator)) == (403, 401, 200)
