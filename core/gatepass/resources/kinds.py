"""Which model reads a document, and which documents are someone else's."""

from collections.abc import Mapping
from difflib import SequenceMatcher
from typing import Any

from gatepass.resources.aauth_policy import AAuthPolicy
from gatepass.resources.access_policy import AccessPolicy
from gatepass.resources.backend import Backend
from gatepass.resources.base import API_VERSION, GROUP, Fault, FaultsError, Resource
from gatepass.resources.db_service import DBService
from gatepass.resources.gateway import Gateway
from gatepass.resources.permission import Permission
from gatepass.resources.problems import closest, quoted
from gatepass.resources.secret import Secret
from gatepass.resources.signing_key import SigningKey

CUSTOM_KINDS: tuple[type[Resource], ...] = (
    SigningKey,
    Permission,
    Gateway,
    DBService,
    Backend,
    AAuthPolicy,
    AccessPolicy,
)
KINDS = {model.kind: model for model in CUSTOM_KINDS} | {Secret.kind: Secret}


def model_for(document: Mapping[str, Any]) -> type[Resource] | None:
    """None for another product's kind. A near miss of ours raises: skipping it would hide it."""
    faults = [
        _missing(name, document)
        for name in ("apiVersion", "kind")
        if not (isinstance(document.get(name), str) and document[name])
    ]
    if faults:
        raise FaultsError(faults)
    api_version, kind = document["apiVersion"], document["kind"]
    model = KINDS.get(kind)
    if model is not None and model.api_version == api_version:
        return model
    if _holds_ours(document.get("items")):
        raise FaultsError([Fault(("kind",), f"unknown kind {quoted(kind)}; did you mean `List`?")])
    meant = closest(kind, KINDS, cutoff=0.8)
    in_core_group = "/" not in api_version or api_version.startswith("core/")
    is_near_miss = in_core_group and meant and kind != "Service"  # Kubernetes' own, not a DBService
    if not (_resembles_our_group(api_version) or is_near_miss):
        return None
    if model is None:
        known = ", ".join(custom.kind for custom in CUSTOM_KINDS)
        advice = f"did you mean `{meant}`?" if meant else f"{GROUP} has {known}"
        faults.append(Fault(("kind",), f"unknown kind {quoted(kind)}; {advice}"))
    expected = KINDS[meant].api_version if meant else API_VERSION
    if api_version != expected:
        faults.append(Fault(("apiVersion",), f"must be `{expected}`, not {quoted(api_version)}"))
    raise FaultsError(faults)


def _holds_ours(items: object) -> bool:
    return isinstance(items, list) and any(
        isinstance(item, dict) and item.get("apiVersion") == API_VERSION for item in items
    )


def _resembles_our_group(api_version: str) -> bool:
    group = api_version.partition("/")[0].strip().lower()[:253]
    return "gatepass" in group or SequenceMatcher(None, group, GROUP).ratio() >= 0.85


def _missing(name: str, document: Mapping[str, Any]) -> Fault:
    if document.get(name) not in (None, ""):
        return Fault((name,), "must be text")
    written = closest(name, (key for key in document if isinstance(key, str)), cutoff=0.75)
    if written is None or written == name:
        return Fault((name,), "is required")
    return Fault((written,), f"unknown field {quoted(written)}; did you mean `{name}`?")
