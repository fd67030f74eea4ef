"""The variables that send a command's traffic through its sidecar."""

from collections.abc import Mapping
from pathlib import Path
from urllib.parse import unquote, urlsplit

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.files import read_file
from gatepass_operator.state import StateFolder

DATABASE_URL_VARIABLE = "GATEPASS_DATABASE_URL"

_PROXY_VARIABLES = ("HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy")
_CA_VARIABLES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "NODE_EXTRA_CA_CERTS")
# Inherited exceptions would send traffic round the sidecar, and the registry is not the agent's.
_DROPPED = ("NO_PROXY", "no_proxy", "ALL_PROXY", "all_proxy", DATABASE_URL_VARIABLE)
_COLLECTOR_HEADERS = ("OTEL_EXPORTER_OTLP_HEADERS", "OTEL_EXPORTER_OTLP_TRACES_HEADERS")


def command_environment(
    inherited: Mapping[str, str], proxy: Destination, state: StateFolder
) -> dict[str, str]:
    """The gateway's CA is not among the roots: it vouches for gateways, never for destinations."""
    roots = state.system_roots()
    # The inspection CA alone would take the place of the roots that a client brings with it.
    replaced = [
        name for name in _CA_VARIABLES if roots and _loses_nothing(inherited.get(name), roots)
    ]
    return {
        **{name: value for name, value in inherited.items() if name not in _DROPPED},
        **dict.fromkeys(replaced, str(state.trust)),
        **dict.fromkeys(_PROXY_VARIABLES, f"http://{proxy}"),
        "NODE_USE_ENV_PROXY": "1",
        "GATEPASS_CA": str(state.ca_certificate),
        "GATEPASS_TRUST": str(state.trust),
    }


def _loses_nothing(chosen: str | None, roots: bytes) -> bool:
    """Whether a variable is unset, or names the very roots that our file begins with."""
    if not chosen:
        return True
    try:
        return Path(chosen).is_file() and read_file(Path(chosen), limit=len(roots)) + b"\n" == roots
    except (GatepassError, OSError):
        return False


def public_files(environment: Mapping[str, str]) -> list[Path]:
    """The certificates that a command with this environment will want to read."""
    names = *_CA_VARIABLES, "GATEPASS_CA", "GATEPASS_TRUST", "PGSSLROOTCERT"
    return [Path(environment[name]) for name in names if environment.get(name)]


def without_secrets(inherited: Mapping[str, str], database_url: str | None) -> dict[str, str]:
    """Leaves out what `up` itself logs in with, under whichever name it came."""
    login = urlsplit(database_url or "")
    password = unquote(login.password or "")
    whole_values = {password, login.password} - {"", None}
    names = {DATABASE_URL_VARIABLE, *_COLLECTOR_HEADERS}
    if database_url and not password:
        names |= {"PGPASSWORD", "PGPASSFILE"}  # The driver looks there next.
    return {
        name: value
        for name, value in inherited.items()
        if name not in names
        and value not in whole_values
        and not (database_url and database_url in value)
    }
