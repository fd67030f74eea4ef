"""What the operator keeps of the objects that it watches."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from gatepass.errors import GatepassError
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.permissions.packing import unpack
from gatepass.resources.base import Metadata, Resource
from gatepass.resources.fields import parse_base64, parse_time
from gatepass.resources.manifests import parse_object
from gatepass.resources.problems import InvalidResourcesError
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import Object
from gatepass_operator.plan.stand_ins import stand_in_for

_NEEDED_METADATA = ("name", "namespace", "uid", "generation", "creationTimestamp")
_LABELLED_KINDS = ("DBService", "Backend")
"""AccessPolicies read their labels, which change without a new generation."""

log = get_logger()


@dataclass(frozen=True, slots=True)
class Custom:
    """One of our own resources."""

    uid: str
    generation: int
    resource: Resource | None
    """None while it is invalid or being deleted. Either way it grants nothing."""
    problem: str
    status: Object
    stand_in: Resource | None = None
    """For one without a `resource`. While the object exists, what it names stays claimed."""
    labels: Mapping[str, str] = field(default_factory=dict)


def reduce_custom(body: Object, previous: Custom | None) -> Custom:
    metadata, status = body["metadata"], body.get("status", {})
    uid, generation = metadata["uid"], metadata["generation"]
    if "deletionTimestamp" in metadata:
        return _unusable(body, "")
    labels = metadata.get("labels", {}) if body.get("kind") in _LABELLED_KINDS else {}
    version = uid, generation, labels
    if previous and (previous.uid, previous.generation, previous.labels) == version:
        return replace(previous, status=status)
    return replace(_read(body, labels), labels=labels)


def _read(body: Object, labels: Mapping[str, str]) -> Custom:
    metadata, status = body["metadata"], body.get("status", {})
    uid, generation = metadata["uid"], metadata["generation"]
    needed = {name: metadata[name] for name in _NEEDED_METADATA if name in metadata}
    try:
        resource = parse_object({**body, "metadata": {**needed, "labels": labels}})
        return Custom(uid, generation, resource, "", status)
    except InvalidResourcesError as error:
        return _unusable(body, "; ".join(str(error).splitlines()))
    except Exception:  # one odd object must not end the operator, nor keep its last version alive
        log.exception("cannot read a resource", uid=uid)
        return _unusable(body, "the operator cannot read it; see its log")


def _unusable(body: Object, problem: str) -> Custom:
    metadata = body["metadata"]
    created = metadata.get("creationTimestamp")
    ours = Metadata.model_construct(
        name=metadata["name"],
        namespace=metadata.get("namespace", ""),
        uid=metadata["uid"],
        creation_timestamp=parse_time(created) if created else None,
    )
    stand_in = stand_in_for(body.get("kind", ""), ours, body.get("spec") or {})
    status = body.get("status", {})
    return Custom(metadata["uid"], metadata["generation"], None, problem, status, stand_in)


@dataclass(frozen=True, slots=True)
class Pod:
    uid: str
    has_ended: bool
    gateway: str | None
    """The Gateway that it is a replica of."""
    address: str | None = None
    is_ready: bool = False
    is_leaving: bool = False


def reduce_pod(body: Object, _previous: Pod | None) -> Pod:
    metadata, status = body["metadata"], body.get("status", {})
    has_ended, labels = status.get("phase") in ("Succeeded", "Failed"), metadata.get("labels", {})
    if labels.get(names.ROLE_LABEL) != "gateway":
        return Pod(metadata["uid"], has_ended, None)
    conditions = {each["type"]: each["status"] for each in status.get("conditions", ())}
    return Pod(
        metadata["uid"],
        has_ended,
        labels.get(names.GATEWAY_LABEL),
        status.get("podIP"),
        is_ready=conditions.get("Ready") == "True",
        is_leaving="deletionTimestamp" in metadata,
    )


def secret_values(secret: Object) -> dict[str, bytes]:
    return _decoded(secret.get("data", {}))


def stored_bundles(config_maps: Iterable[Object]) -> dict[str, Bundle]:
    """Each Gateway's bundle, if its ConfigMaps hold a whole one."""
    files: dict[str, dict[str, bytes]] = {}
    for body in config_maps:
        if gateway := body["metadata"].get("labels", {}).get(names.GATEWAY_LABEL):
            files.setdefault(gateway, {}).update(_decoded(body.get("binaryData", {})))
    bundles = {}
    for gateway, parts in files.items():
        with suppress(GatepassError, KeyError):
            bundles[gateway] = Bundle.from_json(unpack(parts.__getitem__))
    return bundles


def _decoded(entries: Mapping[str, str]) -> dict[str, bytes]:
    return {name: parse_base64(text) for name, text in entries.items()}
