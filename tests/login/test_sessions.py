"""A session's certificate, and the folder that keeps it."""

import os
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gatepass import keys
from gatepass.destinations import Destination
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.people.home import Home
from gatepass.people.sessions import SESSION_FILE, NotLoggedInError, Session
from gatepass.pki.ca import CertificateAuthority, Credential
from gatepass.pki.certificates import Role, certificate_pem, claimed_identity
from gatepass.pki.nodes import node_of
from gatepass.pki.sessions import certify_person, person_of
from gatepass.times import utc_now

CA = CertificateAuthority.generate(utc_now())
KEY = keys.generate_key()
HOUR = timedelta(hours=1)
GATEWAY = Destination("localhost", 8443)
_TEXT = st.text(min_size=1, max_size=20).filter(lambda t: t.isprintable() and t == t.strip())


def certificate(identity="user:alice", groups=(), age=timedelta(0)):
    who = identity, groups, "default", "https://id.example.com"
    return certify_person(CA, KEY.public_key(), *who, utc_now() - age, HOUR)


def session(gateway=GATEWAY, identity="user:alice"):
    credential = Credential(certificate(identity), KEY)
    return Session.of(gateway, certificate_pem(CA.certificate), credential)


@pytest.fixture
def home(tmp_path):
    return Home(tmp_path / "home")


@given(_TEXT, st.lists(_TEXT | st.sampled_from(["%2F", "a,b", "urn:gatepass:role:gateway"])))
def test_names_stay_text(subject, groups):
    issued = certificate(f"user:{subject}", groups)
    person = person_of(issued, [CA.certificate], utc_now())
    assert person.identity == claimed_identity(issued) == f"user:{subject}"
    assert (person.groups, person.gateway) == (tuple(sorted(set(groups))), "default")


def test_only_a_live_session_from_our_ca_is_a_person():
    now = utc_now()
    workload = CA.certify(Role.WORKLOAD, KEY.public_key(), now, identity="user:alice")
    for shown, ca, message in (
        (certificate(), CertificateAuthority.generate(now), "not from this installation"),
        (certificate(age=2 * HOUR), CA, "expired"),
        (certificate(age=-HOUR), CA, "not valid yet"),
        (workload, CA, "not issued to a person"),
        (CA.issue(Role.USER, now).certificate, CA, "does not name one person"),
    ):
        with pytest.raises(InvalidValueError, match=message):
            person_of(shown, [ca.certificate], now)


def test_a_person_is_no_node_and_no_service_account():
    with pytest.raises(InvalidValueError, match="not issued to a connector or a gateway"):
        node_of(certificate(), [CA.certificate], utc_now())
    with pytest.raises(InvalidValueError, match="a person's identity is"):
        certificate("system:serviceaccount:default:agent")


def test_each_gateway_has_its_session_and_the_latest_is_the_default(home):
    session().save(home)
    session(Destination("::1", 1), "user:bob").save(home)
    assert Session.load(home=home).person.identity == "user:bob"
    assert Session.load(str(GATEWAY), home).person.identity == "user:alice"
    with pytest.raises(NotLoggedInError, match="gatepass login --gateway localhost:2"):
        Session.load("localhost:2", home)


def test_everything_is_private_whatever_the_umask(home):
    before = os.umask(0)
    try:
        session().save(home)
    finally:
        os.umask(before)
    paths = [home.path, *home.path.rglob("*")]
    assert {(p.is_dir(), p.stat().st_mode & 0o777) for p in paths} == {
        (True, 0o700),
        (False, 0o600),
    }


@pytest.mark.parametrize("name", [".", "current", GATEWAY, f"{GATEWAY}/ca.pem"], ids=str)
def test_what_others_could_read_or_change_is_refused(home, name):
    session().save(home)
    path = home.path / str(name)
    path.chmod(path.stat().st_mode | 0o020)
    with pytest.raises(GatepassError, match="is open to other users"):
        Session.load(home=home)


def test_another_users_folder_is_refused(home, monkeypatch):
    session().save(home)
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    with pytest.raises(GatepassError, match="belongs to another user"):
        Session.load(home=home)


def test_an_absent_expired_or_damaged_session_says_what_to_do(home):
    with pytest.raises(NotLoggedInError, match="not logged in; run `gatepass login"):
        Session.load(home=home)
    session().save(home)
    expired = Credential(certificate(age=2 * HOUR), KEY).to_pem()
    for content, message in ((expired, "expired at"), (b"junk", "is unusable")):
        home.write(GATEWAY, SESSION_FILE, content)
        with pytest.raises(NotLoggedInError, match=f"{message}.*run `gatepass login"):
            Session.load(home=home)


def test_the_folder_follows_the_environment(monkeypatch, tmp_path):
    monkeypatch.delenv("GATEPASS_HOME", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    assert Home().path == tmp_path / "gatepass/people"
    monkeypatch.setenv("GATEPASS_HOME", str(tmp_path))
    assert Home().path == tmp_path
