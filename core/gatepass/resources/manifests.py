"""From files, or one object of Kubernetes', to resources and every problem in them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from dataclasses import field as dataclass_field
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from gatepass.resources.base import (
    API_VERSION,
    DEFAULT_NAMESPACE,
    Fault,
    FaultsError,
    FieldPath,
    Ref,
    Resource,
)
from gatepass.resources.documents import Node, parse_documents
from gatepass.resources.kinds import KINDS, model_for
from gatepass.resources.messages import explain
from gatepass.resources.problems import (
    InvalidResourcesError,
    Problem,
    format_field,
    printable,
    shortened,
)
from gatepass.resources.text import Text, UnreadableError

_KUSTOMIZATIONS = {"kustomization.yaml", "kustomization.yml", "kustomization"}
_NOT_A_RESOURCE = "expected a resource: a mapping with apiVersion, kind and metadata"

Prepare = Callable[[Any], Any]


class Source(NamedTuple):
    file: str
    node: Node


@dataclass
class Manifests:
    resources: dict[Ref, Resource] = dataclass_field(default_factory=dict)
    """Those that are valid, in the order written."""
    problems: list[Problem] = dataclass_field(default_factory=list)
    notes: list[str] = dataclass_field(default_factory=list)
    """What was skipped."""
    sources: dict[Ref, Source] = dataclass_field(default_factory=dict)
    """Where each resource was written, valid or not."""

    def problem(self, ref: Ref, field: FieldPath, message: str) -> Problem:
        """Locate a fault that was found later, at the nearest line."""
        source = self.sources.get(ref)
        if source is None:
            return _problem(None, ref, Fault(field, message))
        if resource := self.resources.get(ref):
            field = resource.written_field(field, source.node.value)
        return _problem(source, ref, Fault(field, message))


def parse_object(document: Mapping[str, Any]) -> Resource:
    """Read one decoded object, which must be of a kind that we know."""
    try:
        resource = _validate(document)
        if resource is None:
            raise FaultsError([Fault(("apiVersion",), f"must be `{API_VERSION}`")])
    except FaultsError as error:
        ref = _claimed_ref(document)
        raise InvalidResourcesError(_problem(None, ref, fault) for fault in error.faults) from None
    return resource


def parse_files(files: Mapping[Path, bytes], *, prepare: Prepare | None = None) -> Manifests:
    """Read every resource. `prepare` may give another document to validate in place of each."""
    manifests = Manifests()
    for path, data in files.items():
        first = len(manifests.problems)
        _add_file(manifests, path, data, prepare)
        manifests.problems[first:] = sorted(manifests.problems[first:], key=lambda p: p.line or 0)
    return manifests


def _add_file(manifests: Manifests, path: Path, data: bytes, prepare: Prepare | None) -> None:
    file = str(path)
    try:
        text = Text(data)
    except UnreadableError as error:
        manifests.problems.append(Problem(file, error.line, "", str(error)))
        return
    for root, flaws in parse_documents(text.clean):
        value = root.value if root else None
        manifests.problems.extend(
            Problem(file, flaw.line, format_field(flaw.field), flaw.message, _claimed_ref(value))
            for flaw in flaws
        )
        if root is None or value is None:
            continue
        if path.name.lower() in _KUSTOMIZATIONS and _is_bare_kustomization(value):
            manifests.notes.append(printable(f"{file}:{root.line}: skipped a kustomization"))
            continue
        for node in _unlisted(root):
            document = prepare(node.value) if prepare else node.value
            _add_resource(manifests, Source(file, node), document, sound=not flaws)


def _is_bare_kustomization(value: object) -> bool:
    return isinstance(value, dict) and "apiVersion" not in value and "spec" not in value


def _add_resource(manifests: Manifests, source: Source, document: Any, *, sound: bool) -> None:
    ref = _claimed_ref(document)
    resource, faults = None, []
    try:
        resource = _validate(document)
    except FaultsError as error:
        faults = error.faults
    if resource is None and not faults:
        what = f"{shortened(document['kind'])} of {shortened(document['apiVersion'])}"
        manifests.notes.append(printable(f"{source.file}:{source.node.line}: skipped {what}"))
        return
    if ref is not None and (first := manifests.sources.setdefault(ref, source)) is not source:
        faults.append(Fault((), f"defined twice, first at {first.file}:{first.node.line}"))
    manifests.problems.extend(_problem(source, ref, fault) for fault in faults)
    if resource is not None and sound and not faults:
        manifests.resources[resource.ref] = resource


def _is_list(document: object) -> bool:
    if not isinstance(document, dict) or not isinstance(kind := document.get("kind"), str):
        return False
    return kind == "List" or (kind.endswith("List") and kind.removesuffix("List") in KINDS)


def _unlisted(node: Node) -> Iterator[Node]:
    """The items of a `List`, or else the document itself."""
    document = node.value
    if not _is_list(document) or not isinstance(document.get("items", ""), list | None):
        yield node
        return
    # The API server leaves both off the items of a typed list.
    implied = {"apiVersion": document.get("apiVersion"), "kind": document["kind"][: -len("List")]}
    for item in (node.nearest(("items",)).children or {}).values():
        if implied["kind"] and isinstance(item.value, dict):
            item.value = implied | item.value
        yield from _unlisted(item)


def _validate(document: object) -> Resource | None:
    if not isinstance(document, Mapping):
        raise FaultsError([Fault((), _NOT_A_RESOURCE)])
    if _is_list(document):
        raise FaultsError([Fault(("items",), "must be a list of resources")])
    model = model_for(document)
    if model is None:
        return None
    try:
        return model.model_validate(document, by_alias=True, by_name=False)
    except ValidationError as error:
        raise FaultsError(list(explain(error, model))) from None


def _claimed_ref(document: object) -> Ref | None:
    """What a document calls itself, though it may be invalid."""
    match document:
        case {"kind": str(kind), "metadata": {"name": str(name), **metadata}} if kind in KINDS:
            namespace = metadata.get("namespace") or DEFAULT_NAMESPACE
            if not KINDS[kind].namespaced:
                return Ref(kind, "", name[:253])
            if isinstance(namespace, str):
                return Ref(kind, namespace[:63], name[:253])
    return None


def _problem(source: Source | None, ref: Ref | None, fault: Fault) -> Problem:
    # A slip in YAML can turn part of a Secret's value into the name of an entry.
    hidden = fault.field[:1] in (("data",), ("stringData",))
    field = format_field(fault.field[:1] if hidden else fault.field)
    if source is None:
        return Problem("", None, field, fault.message, ref)
    return Problem(source.file, source.node.nearest(fault.field).line, field, fault.message, ref)
