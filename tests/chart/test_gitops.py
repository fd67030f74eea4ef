"""examples/gitops: its policy is sound, and its health checks run in Argo CD's version of Lua."""

import shutil
from pathlib import Path

import pytest
import yaml
from lupa.lua51 import LuaRuntime

from gatepass.resources.base import GROUP
from gatepass.resources.kinds import CUSTOM_KINDS
from gatepass.times import utc_now
from gatepass_operator.kubernetes.conditions import status_document
from gatepass_operator.plan.status import Status, StatusReason
from tests.support.manifests import gatepass

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples/gitops"
CHECKS = yaml.safe_load((EXAMPLE / "argocd/health.yaml").read_text())["data"]
HEALTH = {
    StatusReason.IN_FORCE: "Healthy",
    StatusReason.PENDING: "Progressing",
    StatusReason.NOT_YET_VALID: "Suspended",
}


def health(model, generation, **parts):
    lua = LuaRuntime()
    resource = {"metadata": {"generation": generation}, **parts}
    lua.globals().obj = lua.table_from(resource, recursive=True)
    return dict(lua.execute(CHECKS[f"resource.customizations.health.{GROUP}_{model.kind}"]))


def test_the_policy_is_valid_until_it_is_edited(tmp_path):
    policy = shutil.copytree(EXAMPLE / "policy", tmp_path / "policy")
    assert gatepass("validate", "--strict", ".", cwd=policy).returncode == 0
    signed = policy / "permission.yaml"
    signed.write_text(signed.read_text().replace("2100-01-01", "2101-01-01"))
    edited = gatepass("validate", "--strict", ".", cwd=policy)
    assert (edited.returncode, "signature" in edited.stdout + edited.stderr) == (1, True)


def test_every_file_and_folder_is_deployed():
    listed = yaml.safe_load((EXAMPLE / "policy/kustomization.yaml").read_text())["resources"]
    assert {*listed, "kustomization.yaml"} == {path.name for path in EXAMPLE.glob("policy/*")}
    applications = yaml.safe_load_all((EXAMPLE / "argocd/applications.yaml").read_text())
    paths = [ROOT / each["spec"]["source"]["path"] for each in applications]
    assert paths == [ROOT / "charts/gatepass", EXAMPLE / "policy"]


@pytest.mark.parametrize("model", CUSTOM_KINDS)
def test_health_follows_the_operators_status(model):
    for reason in StatusReason:
        status = status_document({}, 2, Status(reason, "why"), utc_now())
        expected = {"status": HEALTH.get(reason, "Degraded"), "message": "why"}
        assert health(model, 2, status=status) == expected
        assert health(model, 3, status=status)["status"] == "Progressing"
    assert health(model, 1)["status"] == "Progressing"
    assert health(model, 1, status={"observedGeneration": -1})["status"] == "Progressing"
