"""Judges, principals and resources, written briefly."""

from datetime import UTC, datetime

from gatepass.access.catalogue import Access, PolicyText, Reachable
from gatepass.access.judging import Judge, Principal

NOON = datetime(2030, 1, 1, 12, 0, 30, tzinfo=UTC)  # a Tuesday
BOT = Principal("system:serviceaccount:agents:bot")
EVERYTHING = "permit (principal, action, resource);"


def judge(*statements, **by_tenant):
    """`statements` are the administrator's. A tenant's text is None if it is not in force."""
    own = [PolicyText(name="default/p", governs="*", text="\n".join(statements))]
    tenants = [PolicyText(name=f"{at}/p", governs=at, text=text) for at, text in by_tenant.items()]
    return Judge(Access(policies=(*own, *tenants)))


def person(subject="alice", *groups, approved=False):
    return Principal(f"user:{subject}", groups, is_person=True, approved=approved)


def reachable(kind="http", name="api", namespace="shop", **rest):
    key = f"{'DBService' if kind == 'postgres' else 'Backend'} {namespace}/{name}"
    destination = f"{name}.{namespace}.gatepass.internal:80"
    return Reachable(
        key=key, kind=kind, namespace=namespace, name=name, destination=destination, **rest
    )


def said(ruling):
    assert ruling.allowed == (ruling.reason is None)
    return ruling.reason or "allow"
