from pathlib import Path

from gatepass_dataplane.http.reasons import Reason


def test_every_reason_is_documented_with_its_kind():
    page = (Path(__file__).parents[2] / "docs/http-engine.md").read_text()
    rows = [[cell.strip(" `") for cell in line.split("|")[1:4]] for line in page.splitlines()]
    for reason in Reason:
        assert any([reason, status, reason.kind] in rows for status in (str(reason.status), ""))
