"""kopf's watches, feeding the caches.

Only `on.event` is used. It keeps no state on objects and adds no finalizer, and unlike kopf's
indexes it starts in linear time. A kopf operator is either cluster-wide or bound to namespaces,
and takes over its event loop, so there are two, each on a thread of its own.
"""

import asyncio
import logging
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import kopf

from gatepass.errors import GatepassError
from gatepass.resources.base import GROUP
from gatepass_operator.kubernetes.cache import Cache

_WATCH_SECONDS = 300


async def watch(caches: Sequence[Cache[Any]], namespace: str) -> None:
    """Feed the caches whose scope is `namespace` ("" for the cluster), until cancelled."""
    loop, stop = asyncio.get_running_loop(), threading.Event()
    ended = asyncio.Queue[BaseException | None]()
    # It warns that it leaves signals to the main thread, which is the point.
    logging.getLogger("kopf._core.reactor.running").setLevel(logging.ERROR)
    registry, settings = kopf.OperatorRegistry(), _settings()
    kopf.on.login(registry=registry)(kopf.login_with_service_account)
    for cache in caches:
        if cache.scope.namespace == namespace:
            _register(cache, registry, settings, loop)

    def run() -> None:
        failure = None
        try:
            operator = kopf.operator(
                registry=registry,
                settings=settings,
                standalone=True,
                clusterwide=not namespace,
                namespaces=[namespace] if namespace else [],
                stop_flag=stop,
            )
            asyncio.run(operator)
        except BaseException as error:
            failure = error
        with suppress(RuntimeError):  # the main loop has ended
            loop.call_soon_threadsafe(ended.put_nowait, failure)

    threading.Thread(target=run, name=f"kopf {namespace}", daemon=True).start()
    try:
        raise GatepassError(f"the watches have stopped: {await ended.get()}")
    finally:
        stop.set()


def _settings() -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.posting.enabled = False
    # kopf takes its finalizer off whatever it watches, and the default one is others' too.
    settings.persistence.finalizer = f"{GROUP}/unused"
    settings.scanning.disabled = True
    settings.watching.chunk_size = 500
    settings.watching.server_timeout = _WATCH_SECONDS
    settings.watching.client_timeout = _WATCH_SECONDS + 10
    settings.watching.connect_timeout = 10
    settings.queueing.idle_timeout = 0.2
    settings.process.ultimate_exiting_timeout = None
    return settings


def _register(
    cache: Cache[Any],
    registry: kopf.OperatorRegistry,
    settings: kopf.OperatorSettings,
    loop: asyncio.AbstractEventLoop,
) -> None:
    scope = cache.scope
    selector = scope.kind.api_version, scope.kind.plural
    if scope.labels:
        settings.watching.label_selectors[selector] = scope.labels
    if scope.fields:
        settings.watching.field_selectors[selector] = scope.fields

    @kopf.on.event(*selector, id=scope.kind.plural, registry=registry)
    async def forward(event: kopf.RawEvent, **_: Any) -> None:
        loop.call_soon_threadsafe(cache.take_event, event["type"], dict(event["object"]))
