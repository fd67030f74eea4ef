"""Small valid documents to vary, and the command line to hand them to."""

import subprocess
import textwrap
from pathlib import Path

from gatepass import keys
from gatepass.resources.base import API_VERSION
from gatepass.resources.manifests import parse_files
from tests.support.programs import GATEPASS

AGENT_KEY = keys.spki_of(keys.generate_key())
AGENT_PEM = keys.spki_to_pem(AGENT_KEY)
PINNED = {"identity": "agent-alpha", "publicKey": AGENT_PEM}


def document(kind, spec, name="x", **metadata):
    metadata = {"name": name, **metadata}
    return {"apiVersion": API_VERSION, "kind": kind, "metadata": metadata, "spec": spec}


def permission(name="x", namespace="default", **spec):
    defaults = {
        "signingKeyRef": "platform",
        "subject": {"serviceAccount": "researcher"},
        "destinations": ["api.example.com:443"],
    }
    return document("Permission", defaults | spec, name, namespace=namespace)


def signing_key(name="platform", **spec):
    defaults = {"delegations": [{"destination": "*.example.com:443"}]}
    return document("SigningKey", defaults | spec, name)


def block(text, indent):
    """`text` as a YAML block scalar."""
    return "|\n" + textwrap.indent(text, " " * indent).rstrip("\n")


def parse(text, name="p.yaml"):
    return parse_files({Path(name): text.encode() if isinstance(text, str) else text})


def problems(text):
    return [str(problem) for problem in parse(text).problems]


def gatepass(*arguments, cwd, stdin=""):
    return subprocess.run(
        [GATEPASS, *arguments], cwd=cwd, input=stdin, capture_output=True, text=True, timeout=60
    )
