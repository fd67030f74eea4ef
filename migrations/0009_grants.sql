-- People's permissions. docs/grants.md explains them.

-- Only `body` is signed, by the authority's certified key. The other columns find rows, or take
-- access away.
CREATE TABLE gatepass_grants (
    permission_id text COLLATE "C" PRIMARY KEY CHECK (octet_length(permission_id) <= 1024),
    identity      text NOT NULL CHECK (octet_length(identity) <= 512),
    fingerprint   text COLLATE "C" NOT NULL CHECK (octet_length(fingerprint) <= 64),  -- the session
    destination   text COLLATE "C" NOT NULL CHECK (octet_length(destination) <= 512),
    not_after     timestamptz NOT NULL,
    body          bytea NOT NULL CHECK (octet_length(body) <= 8192),
    signer        bytea NOT NULL CHECK (octet_length(signer) <= 16384),
    signature     bytea NOT NULL CHECK (octet_length(signature) <= 1024),
    revoked_at    timestamptz
);
CREATE INDEX gatepass_grants_by_session ON gatepass_grants (fingerprint, destination);

CREATE FUNCTION gatepass_notify_grant() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify('gatepass_subjects', '=' || coalesce(OLD.identity, NEW.identity));
    RETURN NULL;
END $$;

CREATE TRIGGER gatepass_notify AFTER INSERT OR UPDATE OR DELETE ON gatepass_grants
    FOR EACH ROW EXECUTE FUNCTION gatepass_notify_grant();
CREATE TRIGGER gatepass_notify_truncate AFTER TRUNCATE ON gatepass_grants
    EXECUTE FUNCTION gatepass_notify_all('gatepass_subjects');

-- A session's key is revoked as a node's is, but only until its certificate ends.
ALTER TABLE gatepass_node_revocations ADD COLUMN ends_at timestamptz;

-- Gateways close an ended session's tunnels at once, whether or not the control plane runs.
CREATE FUNCTION gatepass_notify_session() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify('gatepass_subjects', '=' || identity)
    FROM gatepass_grants WHERE fingerprint = NEW.fingerprint;
    RETURN NULL;
END $$;

CREATE TRIGGER gatepass_notify_session AFTER INSERT ON gatepass_node_revocations
    FOR EACH ROW EXECUTE FUNCTION gatepass_notify_session();

-- It runs with the owner's rights, because no role may delete a revocation that still matters.
CREATE FUNCTION gatepass_prune_ended_sessions() RETURNS void
LANGUAGE sql SECURITY DEFINER AS $$
    DELETE FROM gatepass_node_revocations WHERE ends_at < now() - interval '1 hour'
$$;
REVOKE ALL ON FUNCTION gatepass_prune_ended_sessions() FROM PUBLIC;
DO $$ BEGIN
    EXECUTE format('ALTER FUNCTION gatepass_prune_ended_sessions() SET search_path = %I, pg_temp',
                   current_schema());
END $$;

GRANT EXECUTE ON FUNCTION gatepass_prune_ended_sessions() TO gatepass_control;
GRANT SELECT ON gatepass_grants TO gatepass_gateway, gatepass_auditor;
GRANT SELECT (fingerprint) ON gatepass_node_revocations TO gatepass_gateway;
GRANT SELECT, INSERT, UPDATE, DELETE ON gatepass_grants TO gatepass_control;
