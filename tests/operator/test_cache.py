"""Lists, events and our own writes may arrive in any order."""

from gatepass_operator.kubernetes.api import POD
from gatepass_operator.kubernetes.cache import Cache, Scope


def body(name, version):
    return {"metadata": {"name": name, "resourceVersion": str(version)}}


class Listing:
    def __init__(self, version, *items):
        self._page = {"metadata": {"resourceVersion": str(version)}, "items": items}

    async def pages(self, *_, **__):
        yield self._page


def new_cache(changes):
    return Cache(
        Scope(POD), lambda each, _: int(each["metadata"]["resourceVersion"]), changes.append
    )


async def test_a_list_finds_the_deletion_that_no_event_reported():
    cache = new_cache(changes := [])
    await cache.relist(Listing(5, body("a", 1), body("b", 2)))
    changes.clear()
    await cache.relist(Listing(9, body("a", 1)))
    assert (cache.items, changes) == ({("", "a"): 1}, [("", "b")])
    cache.take_event("MODIFIED", body("b", 6))
    assert ("", "b") not in cache.items, "a late event does not bring it back"


async def test_a_slow_list_does_not_undo_later_events():
    cache = new_cache([])
    cache.take_event("DELETED", body("a", 7))
    cache.take_event("ADDED", body("b", 8))
    await cache.relist(Listing(5, body("a", 1)))
    assert cache.items == {("", "b"): 8}


async def test_a_cluster_restored_from_a_backup_is_believed():
    cache = new_cache([])
    await cache.relist(Listing(900, body("a", 800), body("b", 850)))
    await cache.relist(Listing(100, body("a", 50)))
    assert cache.items == {("", "a"): 50}
