-- The signatures that some gateway has accepted, for `replayProtection: shared`. The table is
-- logged, so that neither a crash nor a failover forgets them.

CREATE TABLE gatepass_used_signatures (
    mark       uuid PRIMARY KEY,
    expires_at timestamptz NOT NULL
);

CREATE INDEX ON gatepass_used_signatures (expires_at);

-- Returns the marks that nobody had used. Inserting in order keeps two gateways from deadlock.
-- Lifetimes are relative, so this server's clock need not agree with theirs.
CREATE FUNCTION gatepass_use_signatures(marks uuid[], seconds integer[]) RETURNS SETOF uuid
LANGUAGE sql SECURITY DEFINER AS $$
    INSERT INTO gatepass_used_signatures
    SELECT mark, now() + make_interval(secs => least(lifetime, 3600))
    FROM unnest(marks, seconds) AS used (mark, lifetime) ORDER BY mark
    ON CONFLICT DO NOTHING RETURNING mark
$$;

CREATE FUNCTION gatepass_prune_signatures(most integer) RETURNS bigint
LANGUAGE sql SECURITY DEFINER AS $$
    WITH pruned AS (
        DELETE FROM gatepass_used_signatures WHERE mark = ANY (ARRAY(
            SELECT mark FROM gatepass_used_signatures WHERE expires_at < now()
            LIMIT most FOR UPDATE SKIP LOCKED))
        RETURNING 1)
    SELECT count(*) FROM pruned
$$;

REVOKE ALL ON FUNCTION gatepass_use_signatures, gatepass_prune_signatures FROM PUBLIC;
DO $$ BEGIN
    EXECUTE format('ALTER FUNCTION gatepass_use_signatures SET search_path = %I, pg_temp',
                   current_schema());
    EXECUTE format('ALTER FUNCTION gatepass_prune_signatures SET search_path = %I, pg_temp',
                   current_schema());
END $$;

-- A gateway has no right on the table itself, so it cannot make another forget a signature.
GRANT EXECUTE ON FUNCTION gatepass_use_signatures, gatepass_prune_signatures TO gatepass_gateway;
