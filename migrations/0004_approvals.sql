-- Requests that wait for somebody's approval, and the decisions on them. docs/approvals.md gives
-- the format. Only `body` is signed: the other columns find rows, and grant nothing.

CREATE TABLE gatepass_approval_requests (
    id         text COLLATE "C" PRIMARY KEY CHECK (octet_length(id) <= 64),
    body       text NOT NULL CHECK (octet_length(body) <= 131072),
    signer     bytea NOT NULL CHECK (octet_length(signer) <= 16384),
    signature  bytea NOT NULL CHECK (octet_length(signature) <= 1024),
    expires_at timestamptz NOT NULL,
    outcome    text CHECK (octet_length(outcome) <= 64),
    ended_at   timestamptz
);

-- A request may have several, so that a forged one cannot take the place of the real one.
CREATE TABLE gatepass_approval_decisions (
    request   text COLLATE "C" NOT NULL REFERENCES gatepass_approval_requests ON DELETE CASCADE,
    seq       bigint GENERATED ALWAYS AS IDENTITY,
    body      text NOT NULL CHECK (octet_length(body) <= 16384),
    signer    bytea NOT NULL CHECK (octet_length(signer) <= 16384),
    signature bytea NOT NULL CHECK (octet_length(signature) <= 1024),
    PRIMARY KEY (request, seq)
);

CREATE FUNCTION gatepass_notify_decision() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify('gatepass_approvals', '=' || NEW.request);
    RETURN NULL;
END $$;

CREATE TRIGGER gatepass_notify AFTER INSERT ON gatepass_approval_decisions
    FOR EACH ROW EXECUTE FUNCTION gatepass_notify_decision();

-- The audit log is the record. An ended request stays only to tell a late approver what became of
-- it: for a day, and while it is among the latest thousand.
CREATE FUNCTION gatepass_prune_approvals() RETURNS void
LANGUAGE sql SECURITY DEFINER AS $$
    DELETE FROM gatepass_approval_requests WHERE id IN (
        SELECT id FROM (
            SELECT id, ended, row_number() OVER (ORDER BY ended DESC) AS place
            FROM gatepass_approval_requests, least(ended_at, expires_at) AS ended
            WHERE ended <= now()) AS past
        WHERE ended < now() - interval '1 day' OR place > 1000)
$$;

REVOKE ALL ON FUNCTION gatepass_prune_approvals FROM PUBLIC;
DO $$ BEGIN
    EXECUTE format('ALTER FUNCTION gatepass_prune_approvals SET search_path = %I, pg_temp',
                   current_schema());
END $$;

-- A gateway cannot read what others have asked, just as it cannot read the audit log.
GRANT EXECUTE ON FUNCTION gatepass_prune_approvals TO gatepass_gateway;
GRANT INSERT, SELECT (id), UPDATE (outcome, ended_at) ON gatepass_approval_requests
    TO gatepass_gateway;
GRANT SELECT ON gatepass_approval_requests TO gatepass_control, gatepass_auditor;
GRANT SELECT ON gatepass_approval_decisions TO gatepass_gateway, gatepass_control, gatepass_auditor;
GRANT INSERT ON gatepass_approval_decisions TO gatepass_control;
