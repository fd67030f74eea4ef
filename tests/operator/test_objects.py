"""For as long as a DBService's object exists, its upstream gets no raw tunnel."""

import pytest

from gatepass.destinations import Destination
from gatepass_operator.kubernetes.objects import reduce_custom
from tests.support.policy import db_service, permission

STORED = {"uid": "1", "generation": 1, "creationTimestamp": "2026-01-01T00:00:00Z"}
LEAVING = {"deletionTimestamp": "2026-01-02T00:00:00Z"}


def stored(document, **metadata):
    return document | {"metadata": document["metadata"] | STORED | metadata}


@pytest.mark.parametrize(
    "body",
    [
        stored(db_service("db:5432", {"operations": ["raed"]})),
        stored(db_service("db:5432"), **LEAVING),
    ],
    ids=["invalid", "held by a finalizer"],
)
def test_an_unusable_db_service_keeps_its_claim_and_its_age(body):
    first = reduce_custom(body, None)
    for each in (first, reduce_custom(body | {"status": {"observedGeneration": 1}}, first)):
        assert (each.resource, each.stand_in.upstream) == (None, Destination("db", 5432))
        assert each.stand_in.metadata.creation_timestamp.year == 2026


def test_nothing_else_has_a_stand_in():
    for body in (stored(db_service()), stored(permission("agent", "db:5432"), **LEAVING)):
        assert reduce_custom(body, None).stand_in is None
