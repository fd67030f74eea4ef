"""People who are logged in at an `up` or an `authority -f`, with no issuer involved."""

from contextlib import asynccontextmanager
from datetime import timedelta
from types import SimpleNamespace

from gatepass import keys
from gatepass.destinations import parse_destination
from gatepass.people.grants import keep_granted
from gatepass.people.sessions import Session
from gatepass.pki.ca import CertificateAuthority, Credential
from gatepass.pki.certificates import certificate_pem
from gatepass.pki.sessions import certify_person
from gatepass.times import utc_now
from tests.support import policy
from tests.support.caller import calling

ISSUER = "https://localhost:1"
LOGIN = {"issuer": ISSUER, "clientId": "gatepass"}
"""Nothing is sent there unless somebody really logs in."""


def people_gateway(name="default", *, login=None, **spec):
    """A Gateway that admits people. `login` adds to its settings: `{"grantTtl": "2s"}`."""
    return policy.gateway(name, login={**LOGIN, **(login or {})}, **spec)


def access_policy(text, name="people", namespace="default"):
    return policy.access_policy(text, name=name, namespace=namespace)


def log_in(
    state, address, subject="alice", groups=(), *, gateway="default", issuer=ISSUER, hours=1.0
):
    """A `Session` for the gateway at `address`, from the CA in the state folder `state`.

    For the CLI, `session.save(Home(folder))` and set GATEPASS_HOME to that folder.
    """
    ca = CertificateAuthority.from_pem((state / "ca.key").read_bytes())
    key, lifetime = keys.generate_key(), timedelta(hours=hours)
    who = f"user:{subject}", groups, gateway, issuer
    certificate = certify_person(ca, key.public_key(), *who, utc_now(), lifetime)
    trusted = (state / "ca.pem").read_bytes()
    return Session.of(parse_destination(address), trusted, Credential(certificate, key))


def as_caller(session):
    """For `roles.call(up, as_caller(session))`, in the place of an Agent."""
    return SimpleNamespace(
        certificate_pem=certificate_pem(session.credential.certificate),
        key_pem=keys.private_key_pem(session.credential.key),
    )


@asynccontextmanager
async def reaching(state, session, key):
    """`(caller, granted)`, renewed for as long as the block runs."""
    async with (
        keep_granted(session, key) as granted,
        calling(str(session.gateway), state / "ca.pem", as_caller(session)) as caller,
    ):
        yield caller, granted
