"""The roots that `up` hands to its command, and the inspection CA among them."""

import pytest

from gatepass.destinations import Destination
from gatepass_cli.local.environment import command_environment
from gatepass_operator import state as state_module
from gatepass_operator.state import StateFolder


@pytest.fixture
def roots(tmp_path, monkeypatch):
    """The only place where this machine could have its roots."""
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "absent.pem"))
    monkeypatch.setattr(state_module, "_SYSTEM_ROOTS", [str(tmp_path / "roots.pem")])
    return tmp_path / "roots.pem"


@pytest.fixture
def state(tmp_path):
    folder = StateFolder(tmp_path / "state")
    folder.create()
    return folder


def variables(state):
    with state.running():
        return command_environment({}, Destination("127.0.0.1", 1), state)


def test_without_system_roots_a_client_keeps_its_own(state, roots):
    found = variables(state)
    assert {"SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"}.isdisjoint(found)
    assert found["GATEPASS_TRUST"] == str(state.trust)
    roots.write_text("the roots")
    assert variables(state)["REQUESTS_CA_BUNDLE"] == str(state.trust)
    assert state.trust.read_text() == f"the roots\n{state.inspection_certificate.read_text()}"


def test_the_trust_file_is_never_made_from_itself(state, roots, monkeypatch):
    roots.write_text("the roots")
    monkeypatch.setenv("SSL_CERT_FILE", variables(state)["GATEPASS_TRUST"])
    (state.path / "inspection-ca.key").unlink()
    variables(state)
    assert state.trust.read_text() == f"the roots\n{state.inspection_certificate.read_text()}"


def test_an_inherited_variable_gains_the_inspection_ca_unless_it_names_other_roots(
    state, roots, tmp_path
):
    roots.write_text("the roots")
    (own := tmp_path / "own.pem").write_text("my roots")
    inherited = {"REQUESTS_CA_BUNDLE": str(roots), "CURL_CA_BUNDLE": str(own)}
    with state.running():
        found = command_environment(inherited, Destination("127.0.0.1", 1), state)
    assert (found["REQUESTS_CA_BUNDLE"], found["CURL_CA_BUNDLE"]) == (str(state.trust), str(own))
