"""Which derivations still count, and remembering those that have ended for good.

Postgres holds the derivations, and its owner could put one back. So each that ends before its
time is named among the control plane's own revocations, until it would have expired.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from datetime import datetime

from gatepass.deriving.records import MAX_LIFETIME, Derivation
from gatepass.destinations import parse_pattern
from gatepass.permissions.ids import derivation_of, owner_of
from gatepass.resources.base import Ref, Resource
from gatepass.times import format_time
from gatepass_operator.plan.revocations import Mark, Revocations, by_owner

DERIVATION = "Derivation"
EVERY = "*"
"""In place of an id: all that the namespace had derived when the mark was made."""

Derivations = Mapping[str, Derivation]
Families = Mapping[Ref, tuple[Derivation, ...]]
"""By the Permission at the root. Each comes after its parent."""


def root_of(derivation: Derivation) -> Ref:
    return Ref("Permission", derivation.namespace, derivation.name)


def ended_mark(namespace: str, derivation: str) -> Mark:
    """Among the revocations, its value is the time when it may be forgotten."""
    return Mark(Ref(DERIVATION, namespace, ""), derivation)


def mark_of_row(permission_id: str) -> Mark | None:
    """A derived row is revoked with the rest of its derivation, and apart from its Permission."""
    owner, derivation = owner_of(permission_id), derivation_of(permission_id)
    return ended_mark(owner[0], derivation) if owner and derivation else None


def newly_ended(
    stored: Derivations,
    counted: Families,
    seen: Collection[Mark],
    resources: tuple[Mapping[Ref, Resource], Mapping[Ref, Resource]],
    revocations: Revocations,
) -> Iterator[Derivation]:
    """`counted` are those of the previous plan. `resources` are that plan's, and the present."""
    before, after = resources
    for family in counted.values():
        yield from (each for each in family if each.id not in stored)
    marks, revoked = set(seen), by_owner(revocations)
    for each in stored.values():
        root = root_of(each)
        if (
            ended_mark(each.namespace, each.id) in marks
            or not _is_rooted(each, before.get(root), after.get(root))
            or _lies_under(each, revoked.get(root, ()))
        ):
            yield each


def with_ended(
    known: Revocations,
    more: Iterable[Derivation],
    stored: Derivations,
    most: int,
    now: datetime,
) -> dict[Mark, str]:
    """The marks of all that have ended, and of their descendants.

    Beyond `most`, the namespace that has the most loses all its derivations, under one mark.
    """
    today = format_time(now)  # in this form, times sort as text
    marks = {m: until for m, until in known.items() if m.owner.kind == DERIVATION and until > today}

    def end(each: Derivation) -> None:
        if each.not_after > now and not _has_ended(each, marks):
            marks[ended_mark(each.namespace, each.id)] = format_time(each.not_after)

    for each in more:
        end(each)
    for each in _parents_first(stored):
        if each.parent and ended_mark(each.namespace, each.parent) in marks:
            end(each)
    for owner, _ in Counter(mark.owner for mark in marks).most_common():
        if len(marks) <= most:
            break
        marks = {mark: until for mark, until in marks.items() if mark.owner != owner}
        issued = (each.issued_at for each in stored.values() if each.namespace == owner.namespace)
        marks[Mark(owner, EVERY)] = format_time(max([now, *issued]) + MAX_LIFETIME)
    return marks


def families(stored: Derivations, ended: Revocations, now: datetime) -> Families:
    found: dict[Ref, list[Derivation]] = {}
    for each in _parents_first(stored):
        if each.not_after > now and not _has_ended(each, ended):
            found.setdefault(root_of(each), []).append(each)
    return {root: tuple(family) for root, family in found.items()}


def _parents_first(stored: Derivations) -> list[Derivation]:
    # Hops fall with each generation, whatever the clocks of the authority's replicas say.
    return sorted(stored.values(), key=lambda each: (-each.remaining_hops, each.issued_at, each.id))


def _has_ended(derivation: Derivation, ended: Revocations) -> bool:
    every = ended.get(ended_mark(derivation.namespace, EVERY))
    return ended_mark(derivation.namespace, derivation.id) in ended or (
        every is not None and format_time(derivation.issued_at + MAX_LIFETIME) <= every
    )


def _is_rooted(derivation: Derivation, before: Resource | None, root: Resource | None) -> bool:
    """Whether its Permission exists, and is not a later one of the same name."""
    if root is None or (before is not None and before.metadata.uid != root.metadata.uid):
        return False
    created = root.metadata.creation_timestamp
    return created is None or created <= derivation.issued_at


def _lies_under(derivation: Derivation, revoked: Collection[str]) -> bool:
    return any(
        each == destination or (each.startswith("*.") and _wildcard_covers(each, destination))
        for each in revoked
        for destination in derivation.destinations
    )


def _wildcard_covers(wildcard: str, destination: str) -> bool:
    try:
        return parse_pattern(wildcard).covers(parse_pattern(destination))
    except ValueError:  # whoever revoked the row may have written anything there
        return False
