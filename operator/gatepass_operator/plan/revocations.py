"""Remembering what someone revoked in the registry, since they could also undo it there."""

import json
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from gatepass.errors import GatepassError
from gatepass.resources.base import Ref, Resource
from gatepass.resources.signing_key import SigningKey
from gatepass_operator.plan.signers import WHOLE_KEY


class Mark(NamedTuple):
    """One destination of a Permission or SigningKey, or a whole key, that has been revoked."""

    owner: Ref
    destination: str


Revocations = Mapping[Mark, str]
"""Each mark, with the UID that its resource had then. Files have no UIDs."""


def remember(
    known: Revocations, seen: Iterable[Mark], resources: Mapping[Ref, Resource]
) -> dict[Mark, str]:
    """A mark lasts until its resource is deleted; a delegation's, until it leaves its key."""
    remembered = {}
    for mark in (*known, *seen):
        resource = resources.get(mark.owner)
        if resource is None or known.get(mark, resource.metadata.uid) != resource.metadata.uid:
            continue
        if isinstance(resource, SigningKey) and mark.destination != WHOLE_KEY:
            delegated = {str(each.destination) for each in resource.spec.delegations}
            if mark.destination not in delegated:
                continue
        remembered[mark] = resource.metadata.uid
    return remembered


def by_owner(marks: Iterable[Mark]) -> dict[Ref, frozenset[str]]:
    grouped: dict[Ref, frozenset[str]] = {}
    for owner, destination in marks:
        grouped[owner] = grouped.get(owner, frozenset()) | {destination}
    return grouped


def dump_revocations(revocations: Revocations) -> str:
    return json.dumps(
        sorted([*mark.owner, mark.destination, uid] for mark, uid in revocations.items())
    )


def load_revocations(text: str | bytes) -> Revocations:
    try:
        return {
            Mark(Ref(kind, space, name), where): uid
            for kind, space, name, where, uid in json.loads(text)
        }
    except (TypeError, ValueError):
        raise GatepassError("the stored list of revocations is damaged") from None
