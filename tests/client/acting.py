"""A policy under which the agent acts for people."""

from tests.support.policy import backend, permission, signing_key
from tests.support.served import INTERNAL

PUBLIC = "api.example.com"


def act_for(served, *people, **spec):
    names = f"{INTERNAL}:80", f"{PUBLIC}:443"
    grants = [
        permission(served.agent, *names, name=f"for-{each}", onBehalfOf=f"user:{each}", **spec)
        for each in people
    ]
    key = signing_key(*names, subjects=["tester-*", "user:*"])
    served.publish(key, backend(served.upstream.url, hosts=[PUBLIC]), *grants, permit=())
