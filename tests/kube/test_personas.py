"""Whom the API server takes a caller for."""

import pytest

from gatepass.access.judging import Principal
from gatepass.resources.kube import KubernetesTerms
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.kube.impersonation import persona_of

ACCOUNT = "system:serviceaccount:agents:researcher"
PREFIXES = {"userPrefix": "gatepass:", "groupPrefix": "oidc:"}


def person(*groups, subject="alice"):
    return Principal(f"user:{subject}", groups, is_person=True)


def agent(identity, subject=None):
    return Principal(identity, is_person=False, on_behalf_of=subject)


@pytest.mark.parametrize(
    ("who", "terms", "persona"),
    [
        (person("dev", "Équipe A"), {}, ("user:alice", ("dev", "Équipe A"))),
        (person(subject="system:admin"), {}, ("user:system:admin", ())),
        (person("system:masters"), PREFIXES, ("gatepass:user:alice", ("oidc:system:masters",))),
        (agent(ACCOUNT), {}, (ACCOUNT, ())),
        (agent(ACCOUNT), PREFIXES, (f"gatepass:{ACCOUNT}", ())),
        (agent(ACCOUNT, "user:alice"), {}, ("user:alice", ())),
        (agent("partner"), {}, ("partner", ())),
    ],
)
def test_a_caller_goes_by_its_own_name_or_its_subjects(who, terms, persona):
    assert persona_of(who, KubernetesTerms.model_validate(terms)) == persona


@pytest.mark.parametrize(
    ("who", "terms"),
    [
        (person("dev", "system:masters"), {}),
        (person(" system:masters"), {}),
        (person("admins "), PREFIXES),
        (person("a\r\nimpersonate-group: admins"), PREFIXES),
        (person(""), {}),
        (person(":masters"), {"groupPrefix": "system"}),
        (person(subject="bob\t"), {}),
        (agent("system:kube-controller-manager"), {}),
        (agent("partner", ACCOUNT), {}),
        (agent(ACCOUNT, "system:serviceaccount:kube-system:default"), {}),
        (agent(":admin"), {"userPrefix": "system"}),
    ],
)
def test_a_name_that_is_reserved_or_would_be_misread_is_refused(who, terms):
    with pytest.raises(ProblemError) as refused:
        persona_of(who, KubernetesTerms.model_validate(terms))
    assert refused.value.reason == "cannot_impersonate"
