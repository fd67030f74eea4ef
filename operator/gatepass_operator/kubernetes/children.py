"""Making an object what we want it to be, and leaving it alone when it already is.

Objects are replaced whole. A patch, or server-side apply, would keep a container or an argument
that someone else had added, and on a gateway that is no harmless drift.
"""

import hashlib
import json

from gatepass.logs import get_logger
from gatepass.resources.base import GROUP
from gatepass_operator.kubernetes.api import Api, ApiError, Object
from gatepass_operator.kubernetes.cache import Cache, Key, key_of

_OUR_ANNOTATIONS = f"{GROUP}/annotations"
_RESTARTED = "kubectl.kubernetes.io/restartedAt"

log = get_logger()


class Children:
    """The objects of one kind that we make."""

    def __init__(self, api: Api, cache: Cache[Object]) -> None:
        self._api = api
        self._kind = cache.scope.kind
        self.cache = cache
        self._settled: dict[Key, str] = {}

    async def ensure(self, wanted: Object) -> Object:
        key = key_of(wanted)
        live = self.cache.items.get(key)
        if live is not None and self._settled.get(key) == _fingerprint(wanted, live):
            return live
        result = await self._write(wanted)
        self.cache.take(result)
        self._settled[key] = _fingerprint(wanted, result)
        return result

    async def delete(self, key: Key) -> None:
        self._settled.pop(key, None)
        try:
            await self._api.call("DELETE", self._kind.path(*key))
        except ApiError as error:
            if error.status != 404:
                raise

    async def _write(self, wanted: Object, attempts: int = 5) -> Object:
        # One that has lost our label is not in the cache, and the cache may be behind.
        live = await self._api.find(self._kind, *key_of(wanted))
        try:
            return await (self._create(wanted) if live is None else self._replace(wanted, live))
        except ApiError as error:
            if error.status != 409 or attempts == 1:
                raise
        return await self._write(wanted, attempts - 1)  # its own controller wrote in between

    async def _create(self, wanted: Object) -> Object:
        namespace, name = key_of(wanted)
        body = merged(wanted, {"metadata": {}})
        created = await self._api.call(
            "POST", self._kind.path(namespace), body, fieldValidation="Strict"
        )
        log.info("created", kind=self._kind.name, namespace=namespace, name=name)
        return created

    async def _replace(self, wanted: Object, live: Object) -> Object:
        # Only the server knows its defaults, so it is asked what the result would be.
        namespace, name = key_of(wanted)
        path, body = self._kind.path(namespace, name), merged(wanted, live)
        preview = await self._api.call("PUT", path, body, dryRun="All", fieldValidation="Strict")
        if _substance(preview) == _substance(live):
            return live
        log.info("updating", kind=self._kind.name, namespace=namespace, name=name)
        return await self._api.call("PUT", path, body)


def merged(wanted: Object, live: Object) -> Object:
    """`wanted`, with what others may rightly have put on `live`: labels, notes and finalizers."""
    ours, theirs = wanted["metadata"], live["metadata"]
    annotations = dict(theirs.get("annotations", {}))
    for name in annotations.pop(_OUR_ANNOTATIONS, "").split(","):
        annotations.pop(name, None)
    if ours.get("annotations"):
        annotations |= {
            **ours["annotations"],
            _OUR_ANNOTATIONS: ",".join(sorted(ours["annotations"])),
        }
    kept = {name: theirs[name] for name in ("resourceVersion", "finalizers") if name in theirs}
    labels = theirs.get("labels", {}) | ours.get("labels", {})
    body = {**wanted, "metadata": {**ours, **kept, "labels": labels, "annotations": annotations}}
    match live:
        case {"spec": {"template": {"metadata": {"annotations": {**notes}}}}} if (
            _RESTARTED in notes
        ):
            template = wanted["spec"]["template"]
            metadata = {**template["metadata"], "annotations": {_RESTARTED: notes[_RESTARTED]}}
            body["spec"] = {**wanted["spec"], "template": {**template, "metadata": metadata}}
    return body


def _substance(body: Object) -> Object:
    metadata = body["metadata"]
    return {
        **{
            name: part
            for name, part in body.items()
            if name not in ("apiVersion", "kind", "status")
        },
        "metadata": [metadata.get(name) for name in ("labels", "annotations", "ownerReferences")],
    }


def _fingerprint(wanted: Object, live: Object) -> str:
    text = json.dumps([wanted, _substance(live)], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()
