from pathlib import Path

from gatepass_dataplane.http.reasons import Reason

DOCS = Path(__file__).parents[2] / "docs"


def test_every_reason_is_documented_with_its_kind():
    text = "".join((DOCS / page).read_text() for page in ("backends.md", "http-engine.md"))
    rows = [[cell.strip(" `") for cell in line.split("|")[1:4]] for line in text.splitlines()]
    for reason in Reason:
        assert any([reason, status, reason.kind] in rows for status in (str(reason.status), ""))
