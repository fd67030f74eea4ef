"""A bundle and its secrets, which a gateway may hold at different ages."""

import pytest

from gatepass.errors import InvalidValueError
from gatepass.permissions.reasons import Reason
from gatepass.permissions.secrets import NO_SECRETS, GatewaySecrets
from gatepass_dataplane.gateway.terms import TermsBook
from tests.plan.conftest import World
from tests.support.policy import db_service, gateway, secret

PASSWORD = "correct-horse"
READS = {"name": "reads", "operations": ["READ"], "decision": "allow"}


@pytest.fixture
def planned():
    world = World()

    def planned(*others, password=PASSWORD, **spec):
        service = db_service(**({"credentialsRef": {"name": "login"}} | spec))
        logins = (secret(name, username="app", password=password) for name in ("login", "other"))
        plan = world.apply(service, *logins, *others)
        return plan.default_bundle, plan.secrets["default"]

    return planned


def terms_of(book, bundle, secrets, decided=None):
    book.use_bundle(bundle)
    book.use_secrets(secrets)
    return book.terms_for((decided or bundle).claims[0])


@pytest.mark.parametrize(
    "change",
    [
        {"upstream": "elsewhere.example.com:5432"},
        {"upstream": "db.example.com:6432"},
        {"tlsMode": "terminate_plaintext_upstream", "trustedNetwork": True},
        {"credentialsRef": {"name": "other"}},
    ],
)
def test_a_login_is_used_only_on_the_route_that_it_was_given_for(planned, change):
    book = TermsBook()
    (old, old_secrets), (new, new_secrets) = planned(), planned(**change)
    assert terms_of(book, old, old_secrets).login == ("app", PASSWORD)
    assert terms_of(book, old, new_secrets) is Reason.CLAIM_NOT_READY
    assert terms_of(book, new, old_secrets) is Reason.CLAIM_NOT_READY
    assert terms_of(book, new, new_secrets, decided=old) is Reason.CLAIM_CHANGED
    assert terms_of(book, new, new_secrets).login == ("app", PASSWORD)


def test_terms_are_the_same_object_until_one_of_them_changes(planned):
    book = TermsBook()
    first = terms_of(book, *planned())
    assert terms_of(book, *planned(gateway(idleTimeout="1m"))) is first
    assert terms_of(book, *planned(password="new")).login == ("app", "new")
    assert terms_of(book, *planned(rules=[READS])).spec.rules[0].name == "reads"
    assert terms_of(book, *planned(gateway(audit={"strict": True}))).strict_audit
    assert not first.strict_audit
    assert PASSWORD not in repr(first)


def test_only_passthrough_needs_no_secrets(planned):
    unread, _ = planned(tlsMode="passthrough", credentialsRef=None)
    assert terms_of(TermsBook(), unread, NO_SECRETS).certificate_pem is None
    relayed, _ = planned(credentialsRef=None)
    assert terms_of(TermsBook(), relayed, NO_SECRETS) is Reason.CLAIM_NOT_READY


@pytest.mark.parametrize("edit", [(b'"dialect"', b'"novel":1,"dialect"'), (b"DBService", b"Novel")])
def test_a_claim_from_a_later_release_is_refused(planned, edit):
    bundle, secrets = planned()
    later = bundle.from_json(bundle.as_json.replace(*edit))
    assert terms_of(TermsBook(), later, secrets) is Reason.CLAIM_NOT_IN_FORCE


def test_damaged_secrets_are_reported_without_their_contents(planned):
    _, secrets = planned()
    for damaged in (secrets.as_json[:-9], secrets.as_json.replace(b'"route"', b'"correct-horse"')):
        with pytest.raises(InvalidValueError) as raised:
            GatewaySecrets.from_json(damaged)
        assert PASSWORD not in str(raised.value)
