"""From `--to` and its companions to a sink."""

import os
import re
import ssl
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path

from gatepass.audit.export.sinks import File, Sink, StandardOutput
from gatepass.audit.export.syslog import Syslog
from gatepass.destinations import Destination, parse_destination
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.files import read_file

TOKEN_VARIABLE = "GATEPASS_HEC_TOKEN"  # noqa: S105
_PORTS = {"udp": 514, "tcp": 514, "tls": 6514, "https": 443, "http": 80}
_URL = re.compile(r"([a-z]+)://([^/@?#\s]+)((?:/[\w.~-]*)*)", re.ASCII)
_COLLECTOR = "/services/collector"


@dataclass(frozen=True)
class Target:
    to: str = "-"
    form: str | None = None
    ca: Path | None = None
    certificate: Path | None = None
    """A client's, with its key."""
    token_file: Path | None = None
    index: str | None = None

    def sink(self) -> Sink:
        scheme = self.to.partition("://")[0] if "://" in self.to else None
        if scheme not in ("tls", "https") and (self.ca or self.certificate):
            raise InvalidValueError("--sink-ca and --sink-cert need a tls:// or https:// sink")
        if scheme not in ("http", "https") and (self.token_file or self.index):
            raise InvalidValueError("--token-file and --index need a collector's URL in --to")
        if scheme is None:
            form = self.form or "json"
            return StandardOutput(form) if self.to == "-" else File(Path(self.to), form)
        # The URL is never quoted: someone may have put a token in it.
        if not (parts := _URL.fullmatch(self.to)) or scheme not in _PORTS:
            raise InvalidValueError(
                "--to takes a file, or a udp, tcp, tls or https URL with no login or query"
            )
        has_port = re.search(r":[^\]]*$", parts[2])
        address = parse_destination(parts[2] if has_port else f"{parts[2]}:{_PORTS[scheme]}")
        if scheme.startswith("http"):
            return self._collector(scheme, address, parts[3])
        if parts[3].strip("/") or self.form not in (None, "cef"):
            raise InvalidValueError("syslog takes --format cef, and a URL with no path")
        return Syslog(address, scheme == "udp", self._tls() if scheme == "tls" else None)

    def _collector(self, scheme: str, address: Destination, path: str) -> Sink:
        from gatepass.audit.export.hec import Collector

        if scheme == "http" and not _is_loopback(address.host):
            raise InvalidValueError("http would expose the token, and is only for loopback")
        prefix = path.rstrip("/").removesuffix("/event").removesuffix(_COLLECTOR)
        form = "json" if self.form in (None, "hec") else str(self.form)
        url = f"{scheme}://{address}{prefix}{_COLLECTOR}"
        return Collector(url, self._token(), self._tls(), form, self.index)

    def _token(self) -> str:
        if self.token_file is None:
            token = os.environ.get(TOKEN_VARIABLE, "").strip()
        else:
            token = read_file(self.token_file).decode("latin-1").strip()
        if not re.fullmatch("[!-~]{1,4096}", token):
            raise InvalidValueError(
                f"give the collector's token, as one word, in {TOKEN_VARIABLE} or --token-file"
            )
        return token

    def _tls(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca)
            if self.certificate is not None:
                context.load_cert_chain(self.certificate, password="")
        except OSError as error:
            raise GatepassError(f"cannot use --sink-ca or --sink-cert: {error.strerror}") from None
        return context


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
