-- What a permission says beyond SL5's fields, and derived permissions.

-- A row of `permission_registry` with a mandate here is signed as `v2`. Whoever reads the row
-- alone, as SL5 does, finds its signature wrong. There is no foreign key, which would change what
-- may be done to SL5's table.
CREATE TABLE gatepass_mandates (
    permission_id text PRIMARY KEY,
    mandate       text NOT NULL CHECK (octet_length(mandate) <= 4096),
    lineage       text[] NOT NULL  -- as in the mandate, for finding descendants
);
CREATE INDEX gatepass_mandates_by_ancestor ON gatepass_mandates USING gin (lineage);

-- The authority's signed word that a holder passed part of a permission on. Only `body` counts:
-- the other columns are for finding it.
CREATE TABLE gatepass_derivations (
    id        text PRIMARY KEY,
    namespace text NOT NULL,
    name      text NOT NULL,
    holder    text NOT NULL,  -- the fingerprint of its key
    identity  text NOT NULL,  -- the sub-agent's
    row_count integer NOT NULL,
    not_after timestamptz NOT NULL,
    body      text NOT NULL CHECK (octet_length(body) <= 131072),
    signer    bytea NOT NULL,
    signature bytea NOT NULL
);
CREATE INDEX gatepass_derivations_by_root ON gatepass_derivations (namespace, name);
CREATE INDEX gatepass_derivations_by_holder ON gatepass_derivations (holder);

CREATE FUNCTION gatepass_notify_mandate() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify(channel, CASE WHEN octet_length(name) > 4000 THEN '*' ELSE '=' || name END)
    FROM permission_registry,
         LATERAL (VALUES ('gatepass_subjects', subject_identity), ('gatepass_rows', permission_id))
         AS changed (channel, name)
    WHERE permission_id IN (OLD.permission_id, NEW.permission_id);
    RETURN NULL;
END $$;

-- Gateways refuse the descendants of a revoked row at once, whether or not the control plane runs.
CREATE FUNCTION gatepass_notify_descendants() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify('gatepass_subjects', '=' || left(subject_identity, 1024))
    FROM gatepass_mandates JOIN permission_registry USING (permission_id)
    WHERE lineage @> ARRAY[NEW.name];
    RETURN NULL;
END $$;

CREATE TRIGGER gatepass_notify AFTER INSERT OR UPDATE OR DELETE ON gatepass_mandates
    FOR EACH ROW EXECUTE FUNCTION gatepass_notify_mandate();
CREATE TRIGGER gatepass_notify_truncate AFTER TRUNCATE ON gatepass_mandates
    EXECUTE FUNCTION gatepass_notify_all('gatepass_subjects', 'gatepass_rows');
CREATE TRIGGER gatepass_notify AFTER INSERT ON gatepass_revocations
    FOR EACH ROW WHEN (NEW.kind = 'permission') EXECUTE FUNCTION gatepass_notify_descendants();
-- The control plane reads derivations together with enrolments, on which they may depend.
CREATE TRIGGER gatepass_notify AFTER INSERT OR UPDATE OR DELETE ON gatepass_derivations
    FOR EACH ROW EXECUTE FUNCTION gatepass_notify_all('gatepass_enrolments');
CREATE TRIGGER gatepass_notify_truncate AFTER TRUNCATE ON gatepass_derivations
    EXECUTE FUNCTION gatepass_notify_all('gatepass_enrolments');

GRANT SELECT ON gatepass_mandates, gatepass_derivations TO gatepass_gateway, gatepass_auditor;
GRANT SELECT, INSERT, UPDATE, DELETE ON gatepass_mandates, gatepass_derivations
    TO gatepass_control;
