"""What a resource publishes about itself, for agents and for their person servers."""

import json

from gatepass.aauth.keys import REQUEST_ALGORITHMS, SigningKey
from gatepass.errors import InvalidValueError
from gatepass.http.origins import Origin, parse_origin
from gatepass.resources.aauth_policy import AAuthPolicySpec
from gatepass_dataplane.http.exchanges import Request
from gatepass_dataplane.http.problems import Headers

METADATA_PATH = "/.well-known/aauth-resource.json"
JWKS_PATH = "/.well-known/aauth-resource-jwks.json"


def addressed(request: Request, scheme: str) -> Origin | None:
    try:
        return parse_origin(f"{scheme}://{request.authority.decode('latin-1').lower()}")
    except InvalidValueError:
        return None


def publish(
    spec: AAuthPolicySpec, key: SigningKey | None, path: str, request: Request, scheme: str
) -> tuple[int, Headers, bytes] | None:
    if path not in (METADATA_PATH, JWKS_PATH) or request.method not in (b"GET", b"HEAD"):
        return None
    audience = parse_origin(spec.audience) if spec.audience else None
    asked = addressed(request, audience.scheme if audience else scheme)
    # Under another name, it may be another policy's to answer.
    if asked is None or not (audience in (None, asked) or asked.is_loopback):
        return None
    if path == METADATA_PATH:
        document = _metadata(spec, str(audience or asked), has_key=key is not None)
    elif key:
        document = key.jwks(legacy=spec.resource.legacy_tokens)
    else:
        return None
    caching = b"max-age=300" if audience else b"no-store"
    headers = [(b"content-type", b"application/json"), (b"cache-control", caching)]
    return 200, headers, json.dumps(document).encode() + b"\n"


def _metadata(spec: AAuthPolicySpec, issuer: str, *, has_key: bool) -> dict[str, object]:
    resource = spec.resource
    members = {
        "issuer": issuer,
        "jwks_uri": has_key and issuer + JWKS_PATH,
        "access_mode": f"{spec.needed_token or 'agent'}-token",
        "signature_window": int(spec.signature_window.total_seconds()),
        "additional_signature_components": spec.additional_components,
        "accept_signature_algs": REQUEST_ALGORITHMS,
        "name": resource.name,
        "description": resource.description,
        "scope_descriptions": {
            each.scope: each.description for each in resource.scope_descriptions
        },
    }
    return {name: value for name, value in members.items() if value}
