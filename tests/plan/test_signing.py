"""A Backend that is in force can sign."""

import pytest

from gatepass.resources.base import Ref
from gatepass.resources.manifests import parse_object
from gatepass.resources.problems import InvalidResourcesError
from tests.support.aauth import Issuer, Key
from tests.support.policy import backend, secret

HOLDER = Key()
KEY_REF = {"keyRef": {"name": "keys", "key": "pem"}}
BY_TOKEN = {**KEY_REF, "scheme": "jwt", "tokenRef": {"name": "keys", "key": "token"}}
BY_NAME = {**KEY_REF, "scheme": "jwks_uri", "id": "https://agent.example", "kid": "1"}


def status(world, signing, token="unused"):
    world.apply(backend(signing=signing), secret("keys", pem=HOLDER.pem.decode(), token=token))
    return world.plan.statuses[Ref("Backend", "default", "api")]


@pytest.mark.parametrize("signing", [KEY_REF, BY_NAME, BY_TOKEN], ids=["hwk", "jwks_uri", "jwt"])
def test_sound_settings_are_in_force(world, signing):
    assert status(world, signing, Issuer().token("agent", HOLDER)).is_ready


@pytest.mark.parametrize(
    ("token", "flaw"),
    [
        (Issuer().token("agent", Key()), "bound to another key"),
        (Issuer().token("agent", HOLDER, cnf=None), "no cnf.jwk"),
        ("correct.horse.battery", "unreadable"),
    ],
    ids=["another's", "unbound", "garbled"],
)
def test_a_token_that_is_not_the_keys_closes_the_backend(world, token, flaw):
    found = status(world, BY_TOKEN, token)
    assert (found.reason, flaw in found.message) == ("SecretInvalid", True)
    assert not [part for part in token.split(".") if part in found.message]
    assert (world.plan.default_bundle.backends, world.plan.secrets["default"].claims) == ({}, {})


@pytest.mark.parametrize(
    ("name", "value"),
    [("id", "http://agent.example"), ("id", "https://agent.example/me"), ("dwk", "../keys")],
)
def test_a_name_that_no_verifier_could_follow_is_refused_without_the_secret(name, value):
    with pytest.raises(InvalidResourcesError, match=f"spec.signing.{name}: must be"):
        parse_object(backend(signing=BY_NAME | {name: value}))
