"""Agents trust the inspection CA beside the public roots, unless they have chosen their own."""

import ssl
from contextlib import suppress
from pathlib import Path

import pytest

from gatepass.errors import GatepassError
from gatepass.pki.certificates import Role
from gatepass.times import utc_now
from gatepass_operator.kubernetes.trust import CA_VARIABLES, FOLDER, ROOTS_FILE, VOLUME
from tests.pod.pods import environment, injected, pod_with
from tests.support.tunnel import ok, says

UNVERIFIED = 60  # curl's exit status
OURS = dict.fromkeys(CA_VARIABLES, ROOTS_FILE)
MINE = {"SSL_CERT_FILE": "/mine.pem"}
OWN = {"env": [{"name": name, "value": value} for name, value in MINE.items()]}
UNSEEN = {"envFrom": [{"secretRef": {"name": "settings"}}]}


@pytest.mark.parametrize(
    ("container", "choice", "expected"),
    [
        ({}, None, OURS),
        (OWN, None, MINE),
        (UNSEEN, None, {}),
        (OWN, "always", OURS | MINE),
        (UNSEEN, "always", OURS),
        ({}, "never", {}),
    ],
)
def test_every_container_has_the_file_and_keeps_its_own_choice(container, choice, expected):
    pod = pod_with(container, initContainers=[{"name": "first", **container}])
    once = injected(pod, "transparent", ca_variables=choice)
    for each in (once["spec"]["initContainers"][-1], *once["spec"]["containers"]):
        assert environment(each) == expected
        assert each["volumeMounts"] == [{"name": VOLUME, "mountPath": FOLDER, "readOnly": True}]
    assert injected(once, "transparent", ca_variables=choice) == once


def test_an_unknown_choice_is_refused():
    with pytest.raises(GatepassError, match="must be auto, always or never, not 'false'"):
        injected(pod_with(), ca_variables="false")


async def test_curl_trusts_the_inspection_ca_and_not_the_installations(pod, tmp_path):
    for host, pem in {
        "inspected.test": pod.inspection_ca.issue("inspected.test", utc_now()).to_pem(),
        "posing.test": pod.pki.issue(Role.WORKLOAD, ["posing.test"]),
    }.items():
        (tmp_path / host).write_bytes(pem)
        await pod.upstream(over_tls(tmp_path / host, says(ok(b"hello"))), f"{host}:443")
    await pod.start()
    assert (await pod.curl("https://inspected.test", with_variables=True)).stdout == "hello"
    assert (await pod.curl("https://inspected.test")).returncode == UNVERIFIED
    assert (await pod.curl("https://posing.test", with_variables=True)).returncode == UNVERIFIED

    ours = ssl.create_default_context(cafile=tmp_path / Path(ROOTS_FILE).name).get_ca_certs()
    public = ssl.create_default_context(cafile="/etc/ssl/certs/ca-certificates.crt").get_ca_certs()
    assert len(ours) == len(public) + 1 > 1


def over_tls(credential, serve):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(credential)

    def secured(sock):
        with suppress(ssl.SSLError), context.wrap_socket(sock, server_side=True) as tls:
            serve(tls)

    return secured
