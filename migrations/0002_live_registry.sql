-- What Gatepass adds round SL5's tables: roles, change notices, revocation marks and enrolments.

-- Groups without a login. They are shared by the whole server, so they may exist already.
DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY['gatepass_gateway', 'gatepass_control', 'gatepass_auditor'] LOOP
        IF NOT EXISTS (SELECT FROM pg_roles WHERE rolname = name) THEN
            BEGIN
                EXECUTE format('CREATE ROLE %I NOLOGIN', name);
            EXCEPTION WHEN duplicate_object OR unique_violation THEN
                NULL;  -- a migration of another database got there first
            END;
        END IF;
        EXECUTE format('GRANT USAGE ON SCHEMA %I TO %I', current_schema(), name);
    END LOOP;
END $$;

-- The signing keys that the control plane put here. It leaves every other key alone.
CREATE TABLE gatepass_managed_keys (
    key_id text PRIMARY KEY
);

-- A mark outlives the `revoked_at` that caused it, so that a revocation which is undone before
-- the control plane has looked still counts. A key's own mark has an empty destination.
CREATE TABLE gatepass_revocations (
    kind        text NOT NULL CHECK (kind IN ('key', 'permission')),
    name        text NOT NULL,
    destination text NOT NULL,
    revoked_at  timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (kind, name, destination)
);

CREATE TABLE gatepass_enrolments (
    identity   text NOT NULL,
    public_key bytea NOT NULL,
    holder     text NOT NULL,
    not_after  timestamptz NOT NULL,
    signer     bytea NOT NULL,
    signature  bytea NOT NULL,
    is_planned boolean NOT NULL DEFAULT false,  -- its rows are written, so its agent may start
    PRIMARY KEY (public_key, identity)
);
CREATE INDEX gatepass_enrolments_by_holder ON gatepass_enrolments (holder);

-- When the control plane that writes here started. One that has been replaced can write no more.
CREATE TABLE gatepass_fence (
    only_row   boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    started_at timestamptz NOT NULL
);

CREATE FUNCTION gatepass_mark_revocation() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
    IF TG_TABLE_NAME = 'permission_registry' THEN
        INSERT INTO gatepass_revocations (kind, name, destination)
        SELECT 'permission', NEW.permission_id, NEW.destination
        WHERE NEW.permission_id LIKE 'gatepass/%'
        ON CONFLICT DO NOTHING;
    ELSIF TG_TABLE_NAME = 'principal_key_permissions' THEN
        INSERT INTO gatepass_revocations (kind, name, destination)
        SELECT 'key', key_id, NEW.destination FROM gatepass_managed_keys
        WHERE key_id = NEW.signing_key_id
        ON CONFLICT DO NOTHING;
    ELSE
        INSERT INTO gatepass_revocations (kind, name, destination)
        SELECT 'key', key_id, '' FROM gatepass_managed_keys
        WHERE key_id = NEW.key_id
        ON CONFLICT DO NOTHING;
    END IF;
    RETURN NULL;
END $$;

-- It runs with the owner's rights, so a caller's temporary table must not stand in for ours.
REVOKE ALL ON FUNCTION gatepass_mark_revocation() FROM PUBLIC;
DO $$ BEGIN
    EXECUTE format('ALTER FUNCTION gatepass_mark_revocation() SET search_path = %I, pg_temp',
                   current_schema());
END $$;

-- A notice is only a hint to read again, so a forged one does no harm. `=name` says what changed;
-- `*` stands for anything, and for a name that would not fit in a notice.
CREATE FUNCTION gatepass_notify_row() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify(channel, CASE WHEN octet_length(name) > 4000 THEN '*' ELSE '=' || name END)
    FROM (VALUES ('gatepass_subjects', OLD.subject_identity), ('gatepass_rows', OLD.permission_id),
                 ('gatepass_subjects', NEW.subject_identity), ('gatepass_rows', NEW.permission_id))
         AS changed (channel, name)
    WHERE name IS NOT NULL AND (channel = 'gatepass_subjects' OR name LIKE 'gatepass/%');
    RETURN NULL;
END $$;

CREATE FUNCTION gatepass_notify_all() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify(channel, '*') FROM unnest(TG_ARGV) AS channel;
    RETURN NULL;
END $$;

CREATE TRIGGER gatepass_mark AFTER INSERT OR UPDATE ON permission_registry
    FOR EACH ROW WHEN (NEW.revoked_at IS NOT NULL) EXECUTE FUNCTION gatepass_mark_revocation();
CREATE TRIGGER gatepass_mark AFTER INSERT OR UPDATE ON principal_key_permissions
    FOR EACH ROW WHEN (NEW.revoked_at IS NOT NULL) EXECUTE FUNCTION gatepass_mark_revocation();
CREATE TRIGGER gatepass_mark AFTER INSERT OR UPDATE ON principal_signing_keys
    FOR EACH ROW WHEN (NEW.revoked_at IS NOT NULL) EXECUTE FUNCTION gatepass_mark_revocation();

CREATE TRIGGER gatepass_notify AFTER INSERT OR UPDATE OR DELETE ON permission_registry
    FOR EACH ROW EXECUTE FUNCTION gatepass_notify_row();
CREATE TRIGGER gatepass_notify_truncate AFTER TRUNCATE ON permission_registry
    EXECUTE FUNCTION gatepass_notify_all('gatepass_subjects', 'gatepass_rows');
CREATE TRIGGER gatepass_notify AFTER INSERT OR UPDATE OR DELETE ON principal_key_permissions
    FOR EACH ROW EXECUTE FUNCTION gatepass_notify_all('gatepass_keys');
CREATE TRIGGER gatepass_notify_truncate AFTER TRUNCATE ON principal_key_permissions
    EXECUTE FUNCTION gatepass_notify_all('gatepass_keys');
CREATE TRIGGER gatepass_notify AFTER INSERT OR UPDATE OR DELETE ON principal_signing_keys
    FOR EACH ROW EXECUTE FUNCTION gatepass_notify_all('gatepass_keys');
CREATE TRIGGER gatepass_notify_truncate AFTER TRUNCATE ON principal_signing_keys
    EXECUTE FUNCTION gatepass_notify_all('gatepass_keys');
CREATE TRIGGER gatepass_notify AFTER INSERT OR UPDATE OR DELETE ON gatepass_enrolments
    FOR EACH ROW EXECUTE FUNCTION gatepass_notify_all('gatepass_enrolments');
CREATE TRIGGER gatepass_notify_truncate AFTER TRUNCATE ON gatepass_enrolments
    EXECUTE FUNCTION gatepass_notify_all('gatepass_enrolments');

-- SL5's index leaves out revoked rows. We read those too, to say why a caller is refused.
CREATE INDEX gatepass_permissions_by_subject
    ON permission_registry (subject_identity, subject_public_key_spki_der, destination);
CREATE INDEX gatepass_revoked_permissions
    ON permission_registry (permission_id) WHERE revoked_at IS NOT NULL;

GRANT SELECT ON agent_gateway_schema_version, gatepass_schema_version, principal_signing_keys,
    principal_key_permissions, permission_registry, gatepass_revocations
    TO gatepass_gateway, gatepass_control, gatepass_auditor;
GRANT SELECT ON gatepass_enrolments TO gatepass_auditor;
GRANT SELECT, INSERT, UPDATE, DELETE ON principal_signing_keys, principal_key_permissions,
    permission_registry, gatepass_managed_keys, gatepass_revocations, gatepass_enrolments,
    gatepass_fence TO gatepass_control;
DO $$ BEGIN
    EXECUTE format('GRANT USAGE ON SEQUENCE %s TO gatepass_control',
                   pg_get_serial_sequence('principal_key_permissions', 'id'));
END $$;
