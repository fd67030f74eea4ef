"""AAuth as others write it: an issuer made with joserfc, and the published signers."""

import atexit
import functools
import json
import os
import subprocess
import sys
import time
import uuid
import warnings
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from joserfc import jws
from joserfc.errors import SecurityWarning
from joserfc.jwk import ECKey, OKPKey, RSAKey

from tests.support.programs import missing, require

AUDIENCE = "https://resource.example"
DOCUMENTS = {
    "agent": "aauth-agent.json",
    "person": "aauth-person.json",
    "auth": "aauth-access.json",
}
_PEERS = Path(__file__).parents[1] / "aauth"


class Key:
    def __init__(self, alg="Ed25519", kid="key-1"):
        self.alg, self.kid = alg, kid
        if alg == "Ed25519":
            self.jose = OKPKey.generate_key("Ed25519")
        elif alg.startswith("ES"):
            self.jose = ECKey.generate_key(f"P-{alg[2:]}")
        else:
            self.jose = RSAKey.generate_key(2048)
        self.pem = self.jose.as_pem(private=True)
        self.thumbprint = self.jose.thumbprint()

    def jwk(self, *, earlier=False, private=False):
        return self.jose.as_dict(private=private) | ({} if earlier else {"alg": self.alg})

    def jwt(self, header, payload):
        """A member that is None is left out."""
        header, payload = (
            {name: value for name, value in each.items() if value is not None}
            for each in ({"alg": self.alg} | header, payload)
        )
        registry = jws.JWSRegistry(algorithms=[header["alg"]], strict_check_header=False)
        with warnings.catch_warnings(action="ignore", category=SecurityWarning):  # about EdDSA
            return jws.serialize_compact(header, json.dumps(payload), self.jose, registry=registry)


class Issuer:
    def __init__(self, url="https://agent.example", key=None):
        self.url, self.key = url, key or Key(kid="issuer-1")
        self.agent = f"aauth:bot@{urlsplit(url).hostname}"

    def metadata(self):
        return {"issuer": self.url, "jwks_uri": f"{self.url}/jwks.json"}

    def jwks(self, *others, earlier=False):
        return {
            "keys": [key.jwk(earlier=earlier) | {"kid": key.kid} for key in (self.key, *others)]
        }

    def token(self, kind, holder, *, now=None, header=None, **claims):
        """A good `agent`, `person` or `auth` token for the key `holder`, but for `claims`."""
        now = int(now or time.time())
        usual = {
            "agent": {"sub": self.agent},
            "person": {"sub": "user-1", "aud": AUDIENCE},
            "auth": {
                "sub": "user-1",
                "aud": AUDIENCE,
                "ps": "https://ps.example",
                "scope": "read write",
            },
        }[kind]
        usual |= {"iss": self.url, "dwk": DOCUMENTS[kind], "jti": str(uuid.uuid4())}
        usual |= {"iat": now, "exp": now + 600, "cnf": {"jwk": holder.jwk()}}
        header = {"typ": f"aa-{kind}+jwt", "kid": self.key.kid} | (header or {})
        return self.key.jwt(header, usual | claims)


class Published(NamedTuple):
    """A published library, in a process of its own. Bodies are text."""

    language: str
    version: str
    is_earlier: bool

    def __str__(self):
        return f"{self.language}-{self.version}"

    def sign(self, method, url, headers, body, scheme, key, *, id=None, token=None):
        """All the headers to send."""
        return self._ask(
            "sign",
            method=method,
            url=url,
            headers=headers,
            body=body,
            scheme=scheme,
            pem=key.pem.decode(),
            jwk=key.jwk(earlier=self.is_earlier, private=True),
            id=id,
            kid=key.kid,
            token=token,
        )

    def verifies(self, method, url, headers, body):
        return self._ask("verify", method=method, url=url, headers=headers, body=body)

    def token(self, kind, issuer, holder, audience=AUDIENCE):
        """From the `aauth` package of the same dialect."""
        return Published("python", "0.1.3" if self.is_earlier else "0.2.0", self.is_earlier)._ask(
            "token",
            kind=kind,
            issuer=issuer.url,
            aud=audience,
            pem=issuer.key.pem.decode(),
            kid=issuer.key.kid,
            jwk=holder.jwk(earlier=self.is_earlier),
            sub=issuer.agent if kind == "agent" else "user-1",
        )

    def _ask(self, action, **job):
        process = _start(self)
        print(json.dumps({"action": action, **job}), file=process.stdin, flush=True)
        if not (answer := process.stdout.readline()):
            _start.cache_clear()
            raise AssertionError(f"{self} failed; see its standard error")
        return json.loads(answer)


PYTHON = Published("python", "0.2.0", is_earlier=False)
EARLIER_PYTHON = Published("python", "0.1.3", is_earlier=True)
NODE = Published("node", "2.2.0", is_earlier=False)
EARLIER_NODE = Published("node", "1.7.1", is_earlier=True)
SIGNERS = (PYTHON, EARLIER_PYTHON, NODE, EARLIER_NODE)


@functools.cache
def _start(peer):
    environment = dict(os.environ)
    if peer.language == "node":
        name = "httpsig-earlier" if peer.is_earlier else "httpsig-current"
        command = [
            require("node"),
            _PEERS / "node/peer.js",
            _installed(f"node-aauth/node_modules/{name}"),
        ]
    else:
        command = [sys.executable, "-P", _PEERS / "peer.py", peer.version]
        if peer.is_earlier:
            environment["PYTHONPATH"] = _installed("earlier-aauth")
    pipe = subprocess.PIPE
    process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment)
    atexit.register(process.communicate, timeout=10)
    return process


def _installed(name):
    path = Path(sys.prefix) / name
    return str(path) if path.exists() else missing(f"{path} (`make test` installs it)")
