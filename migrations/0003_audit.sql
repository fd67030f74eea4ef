-- The audit log: one hash chain for each writing process. docs/audit.md gives the format.
-- There are no foreign keys: they would slow every append, and `audit verify` checks far more.

CREATE TABLE gatepass_audit_chains (
    id          text COLLATE "C" PRIMARY KEY,
    format      integer NOT NULL,
    opened_at   timestamptz NOT NULL,
    certificate bytea NOT NULL
);

CREATE TABLE gatepass_audit_records (
    chain   text COLLATE "C" NOT NULL,
    seq     bigint NOT NULL,
    at      timestamptz NOT NULL,
    event   text NOT NULL,
    details text NOT NULL,  -- JSON, as text because its exact bytes are hashed
    hash    bytea NOT NULL,
    PRIMARY KEY (chain, seq)
);

CREATE TABLE gatepass_audit_checkpoints (
    chain     text COLLATE "C" NOT NULL,
    seq       bigint NOT NULL,
    hash      bytea NOT NULL,
    at        timestamptz NOT NULL,
    closed    boolean NOT NULL,
    signature bytea NOT NULL,
    PRIMARY KEY (chain, seq)
);

-- A writer that never heard the outcome of a batch must learn whether the rows now in its way are
-- its own. This tells it without letting it read: only who knows a row in full can ask about it.
CREATE FUNCTION gatepass_audit_holds(
    chain text, first_seq bigint, ats bigint[], events text[], details text[], hashes bytea[],
    signature bytea
) RETURNS boolean
LANGUAGE sql STABLE SECURITY DEFINER AS $$
    SELECT cardinality($6) = (
        SELECT count(*)
        FROM unnest($3, $4, $5, $6) WITH ORDINALITY AS sent (at, event, details, hash, n)
        JOIN gatepass_audit_records AS stored ON stored.chain = $1 AND stored.seq = $2 + n - 1
        WHERE (stored.at, stored.event, stored.details, stored.hash)
            = (timestamptz 'epoch' + sent.at * interval '1 microsecond',
               sent.event, sent.details, sent.hash)
    ) AND ($7 IS NULL OR EXISTS (
        SELECT FROM gatepass_audit_checkpoints AS stored
        WHERE (stored.chain, stored.seq, stored.signature) = ($1, $2 + cardinality($6) - 1, $7)
    ))
$$;

REVOKE ALL ON FUNCTION gatepass_audit_holds FROM PUBLIC;
DO $$ BEGIN
    EXECUTE format('ALTER FUNCTION gatepass_audit_holds SET search_path = %I, pg_temp',
                   current_schema());
END $$;

GRANT EXECUTE ON FUNCTION gatepass_audit_holds TO gatepass_gateway, gatepass_control;
GRANT INSERT ON gatepass_audit_chains, gatepass_audit_records, gatepass_audit_checkpoints
    TO gatepass_gateway, gatepass_control;
GRANT SELECT ON gatepass_audit_chains, gatepass_audit_records, gatepass_audit_checkpoints
    TO gatepass_control, gatepass_auditor;
