"""The name under which an administrator's act is recorded."""

import os
import pwd
from pathlib import Path

_PREFIX = "administrator:"


async def administrator(state: Path | None) -> str:
    """Only a claim: who holds the CA's key could sign any name."""
    return _PREFIX + (_local_user() if state is not None else await _cluster_user())


def _local_user() -> str:
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return str(os.getuid())


async def _cluster_user() -> str:
    """As `kubectl auth whoami` asks."""
    from gatepass_cli.cluster.access import current_access
    from gatepass_operator.kubernetes.api import Kind, connect

    kind = Kind("authentication.k8s.io/v1", "SelfSubjectReview", "selfsubjectreviews")
    async with connect(current_access()) as api:
        question = {"apiVersion": kind.api_version, "kind": kind.name}
        review = await api.call("POST", kind.path(), question)
    return str(review["status"]["userInfo"]["username"])
