"""What costs a verifier too much, and what a signer must not sign because it cannot verify."""

import subprocess

import pytest

from gatepass.aauth.fields import MAX_SEPARATORS
from gatepass.aauth.signing import Signer
from gatepass.aauth.verifying import CACHED_LONG_KEYS, LONG_KEY_BYTES
from gatepass.errors import InvalidValueError
from tests.aauth.signed import (
    ISSUER,
    KEY,
    NOW,
    header,
    hwk,
    jwt,
    message,
    refusal,
    signed,
    verify,
    with_header,
)
from tests.support.aauth import AUDIENCE, Issuer
from tests.support.programs import GATEPASS


@pytest.mark.parametrize("name", [b"signature", b"signature-input", b"signature-key"])
@pytest.mark.parametrize(
    ("start", "item", "end"),
    [(b"", b";a", b""), (b"", b",a", b""), (b",a=(", b"a ", b")"), (b';a="', b'\\"', b'"')],
)
def test_a_header_of_very_many_items_is_not_parsed(name, start, item, end):
    request = signed()
    crowded = header(request, name) + start + item * (MAX_SEPARATORS + 1) + end
    assert "separators" in refusal(with_header(request, name, crowded)).detail


def test_long_keys_are_kept_apart_and_few():
    def padded(number):
        return signed(f'{hwk()};n{number}="{"a" * LONG_KEY_BYTES}"')

    short, long = verify(signed()).claims, verify(padded(0)).claims
    assert verify(padded(0)).claims is long
    for number in range(CACHED_LONG_KEYS):
        verify(padded(number + 1))
    assert verify(padded(0)).claims is not long
    assert verify(signed()).claims is short


def test_an_empty_query_need_not_be_covered():
    assert verify(signed(target="/data?"), required=("@query",))
    assert refusal(signed(target="/data?a"), required=("@query",)).step == "coverage"


def test_a_header_that_will_be_dropped_cannot_be_covered():
    request = message("GET", f"{AUDIENCE}/", {"content-digest": "stale"})
    with pytest.raises(InvalidValueError, match="lacks it"):
        Signer(KEY.pem).sign(request, None, NOW, also=["content-digest"])


def test_a_kid_that_the_verifier_would_refuse():
    assert Signer(KEY.pem, scheme="jwks_uri", id=ISSUER.url, kid="a" * 256)
    with pytest.raises(InvalidValueError, match="256 bytes at most"):
        Signer(KEY.pem, scheme="jwks_uri", id=ISSUER.url, kid="a" * 257)


def test_curls_name_for_a_file_is_not_signed_as_the_body(tmp_path):
    (tmp_path / "key").write_bytes(KEY.pem)
    command = [GATEPASS, "aauth", "sign", AUDIENCE, "--key", tmp_path / "key", "-d", "@body.json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert "--data-file" in done.stderr


def test_only_a_loopback_issuer_in_development_may_name_agents_of_another_domain():
    name = "aauth:bot@partner.example"

    def request(url):
        return signed(jwt(Issuer(url, ISSUER.key).token("agent", KEY, now=NOW, sub=name)))

    local = request("https://localhost")
    assert verify(local, allow_loopback_http=True).claims.agent_delegate == name
    for refused in (
        refusal(local),
        refusal(local, allow_loopback_http=True, strict=True),
        refusal(request(ISSUER.url), allow_loopback_http=True),
    ):
        assert "its issuer's domain" in refused.detail
