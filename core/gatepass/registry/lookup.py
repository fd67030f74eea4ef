"""Reading the evidence for decisions: many questions, one query, one snapshot."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import asyncpg

from gatepass import keys
from gatepass.destinations import parse_pattern
from gatepass.errors import InvalidValueError
from gatepass.identities import USER_PREFIX
from gatepass.permissions.decision import Candidate, Evidence, Question, patterns_covering
from gatepass.permissions.mandates import PLAIN, Mandate, read_mandate
from gatepass.permissions.rows import DelegationRow, KeyRow, PermissionRow, Subject
from gatepass.registry.database import Connection

MAX_CANDIDATES = 256
"""For one question. One agent may act for this many subjects at one destination."""
SL5_CANDIDATES = 16
_MAX_LISTED = 1024
_ANY_ROW = """
    SELECT permission_id FROM permission_registry
    WHERE subject_identity = $1 AND subject_public_key_spki_der = $2 LIMIT 1
"""
_DESTINATIONS = """
    SELECT DISTINCT destination FROM permission_registry
    WHERE subject_identity = $1 AND subject_public_key_spki_der = $2 ORDER BY 1
"""
_PERSONAL_ROWS = f"""
    SELECT q.number, EXISTS (SELECT FROM gatepass_grants WHERE fingerprint = q.fingerprint),
           g.body, g.signature, g.signer,
           g.revoked_at IS NOT NULL
               OR EXISTS (SELECT FROM gatepass_node_revocations WHERE fingerprint = q.fingerprint)
    FROM unnest($1::text[], $2::text[]) WITH ORDINALITY AS q (fingerprint, destination, number)
    LEFT JOIN LATERAL (
        SELECT * FROM gatepass_grants
        WHERE fingerprint = q.fingerprint AND destination = q.destination
        ORDER BY not_after DESC, permission_id LIMIT {SL5_CANDIDATES}
    ) g ON true
    ORDER BY q.number, g.not_after DESC, g.permission_id
"""  # noqa: S608 (only a constant is formatted in)


def time_column(column: str) -> str:
    """SQL for a timestamp that Python can hold: Postgres also has infinity, and later years."""
    return f"least(greatest({column}, '0002-01-01Z'), '9999-12-31T23:59:59.999999Z')"


def interval_columns(table: str, mark: str | None = None) -> str:
    """SQL for `interval_fields`. Only whether a row is revoked matters, never when."""
    start, end = time_column(f"{table}.not_before"), time_column(f"{table}.not_after")
    marked = f" OR EXISTS (SELECT FROM gatepass_revocations WHERE {mark})" if mark else ""
    return f"{start}, {end}, CASE WHEN {table}.revoked_at IS NOT NULL{marked} THEN {start} END"


def interval_fields(values: Sequence[Any]) -> dict[str, Any]:
    return dict(zip(("not_before", "not_after", "revoked_at"), values, strict=True))


def stored_mandate(text: str | None) -> Mandate:
    """One that cannot be read counts as none, and then its row's signature does not verify."""
    try:
        return read_mandate(text) if text else PLAIN
    except InvalidValueError:
        return PLAIN


def _query(*, sl5_only: bool) -> str:
    """SL5's schema has no marks or mandates, and no index for finding revoked rows."""
    most = SL5_CANDIDATES if sl5_only else MAX_CANDIDATES
    mandate = "NULL" if sl5_only else "m.mandate"
    mandates = "" if sl5_only else "LEFT JOIN gatepass_mandates m USING (permission_id)"
    marks = {
        "p": "kind = 'permission' AND name = ANY (p.permission_id || m.lineage)",
        "k": "kind = 'key' AND name = k.key_id AND destination = ''",
        "d": "kind = 'key' AND name = d.signing_key_id AND destination = d.destination",
    }
    times = {
        name: interval_columns(name, None if sl5_only else each) for name, each in marks.items()
    }
    of_subject = "subject_identity = q.identity AND subject_public_key_spki_der = q.key"
    if sl5_only:
        of_subject += " AND revoked_at IS NULL"
    return f"""
        SELECT q.number, now(), EXISTS (SELECT FROM permission_registry WHERE {of_subject}),
               p.permission_id, p.signing_key_id, p.destination, p.signature,
               {times["p"]},
               k.public_key_spki_der, {times["k"]},
               ARRAY(SELECT (d.destination, {times["d"]})
                     FROM principal_key_permissions d
                     WHERE d.signing_key_id = p.signing_key_id AND d.revoked_at IS NULL
                       AND d.destination = ANY (string_to_array(q.patterns, ' '))
                       AND d.not_before <= p.not_before AND p.not_after <= d.not_after
                     ORDER BY d.id LIMIT {SL5_CANDIDATES}),
               {mandate}
        FROM unnest($1::text[], $2::bytea[], $3::text[])
             WITH ORDINALITY AS q (identity, key, patterns, number)
        LEFT JOIN LATERAL (
            SELECT *, revoked_at IS NULL AND not_before <= now() AND now() < not_after AS active
            FROM permission_registry
            WHERE {of_subject} AND destination = ANY (string_to_array(q.patterns, ' '))
            ORDER BY active DESC, not_after DESC, permission_id LIMIT {most}
        ) p ON true
        {mandates}
        LEFT JOIN principal_signing_keys k ON k.key_id = p.signing_key_id
        ORDER BY q.number, p.active DESC, p.not_after DESC, p.permission_id
    """  # noqa: S608 (only constants are formatted in)


_QUERIES = {sl5_only: _query(sl5_only=sl5_only) for sl5_only in (False, True)}


async def read_evidence(
    connection: Connection, questions: Sequence[Question], *, sl5_only: bool = False
) -> tuple[list[Evidence], datetime]:
    """The evidence for each of `questions` (at least one), and the database's time."""
    records = await connection.fetch(
        _QUERIES[sl5_only],
        [question.subject.identity for question in questions],
        [question.subject.key for question in questions],
        [
            str(destination) if sl5_only else " ".join(patterns_covering(destination))
            for _, destination in questions
        ],
    )
    candidates: list[list[Candidate]] = [[] for _ in questions]
    known = [False] * len(questions)
    for record in records:
        index = record[0] - 1
        known[index] = record[2]
        if record[3] is not None:
            candidates[index].append(_candidate(record, questions[index].subject))
    found = [Evidence(tuple(each), flag) for each, flag in zip(candidates, known, strict=True)]
    people = [n for n, each in enumerate(questions) if _is_person(each.subject) and not sl5_only]
    if people:
        personal = await _read_personal(connection, [questions[n] for n in people])
        for index, evidence in zip(people, personal, strict=True):
            found[index] = evidence
    return found, records[0][1]


def _is_person(subject: Subject) -> bool:
    return subject.identity.startswith(USER_PREFIX)


async def _read_personal(connection: Connection, questions: Sequence[Question]) -> list[Evidence]:
    """People's rows have a table of their own, since SL5's needs a registered key for each."""
    records = await connection.fetch(
        _PERSONAL_ROWS,
        [keys.fingerprint(each.subject.key) for each in questions],
        [str(each.destination) for each in questions],
    )
    found = [Evidence() for _ in questions]
    for number, is_known, text, signature, certificate, is_revoked in records:
        candidates = found[number - 1].candidates
        with suppress(InvalidValueError):  # what cannot be read grants nothing
            if text is not None:
                row = PermissionRow.from_signed_text(text, signature, certificate)
                row = replace(row, revoked_at=row.not_before) if is_revoked else row
                candidates += (Candidate(row, None, ()),)
        found[number - 1] = Evidence(candidates, is_known)
    return found


async def any_row_of(connection: Connection, subject: Subject) -> str | None:
    """The id of one of its rows, valid or not."""
    found: str | None = await connection.fetchval(_ANY_ROW, *subject)
    return found


async def read_all_evidence(connection: Connection, subject: Subject) -> dict[Question, Evidence]:
    """For each destination that the subject has rows for, the evidence about just those rows."""
    questions = []
    for (text,) in await connection.fetch(f"{_DESTINATIONS} LIMIT {_MAX_LISTED}", *subject):
        with suppress(InvalidValueError):
            questions.append(Question(subject, parse_pattern(text)))
    found = (await read_evidence(connection, questions))[0] if questions else []
    return {
        question: Evidence(
            tuple(c for c in each.candidates if c.row.destination == str(question.destination))
        )
        for question, each in zip(questions, found, strict=True)
    }


def _candidate(record: asyncpg.Record, subject: Subject) -> Candidate:
    permission_id, key_id, destination, signature = record[3:7]
    row = PermissionRow(
        permission_id=permission_id,
        key_id=key_id,
        subject=subject,
        destination=destination,
        signature=signature,
        mandate=stored_mandate(record[15]),
        **interval_fields(record[7:10]),
    )
    key = record[10] and KeyRow(
        key_id=key_id, public_key=record[10], **interval_fields(record[11:14])
    )
    delegations = tuple(
        DelegationRow(key_id=key_id, destination=each[0], **interval_fields(each[1:]))
        for each in record[14]
    )
    return Candidate(row, key or None, delegations)
