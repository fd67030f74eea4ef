-- The signed permission registry, exactly as SL5's agent gateway expects it. That gateway can
-- share this database, so these tables and their version never change.

CREATE TABLE agent_gateway_schema_version (
    version    integer PRIMARY KEY,
    applied_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE principal_signing_keys (
    key_id              text PRIMARY KEY CHECK (key_id <> ''),
    algorithm           text NOT NULL CHECK (algorithm = 'ecdsa_p256_sha256'),
    public_key_spki_der bytea NOT NULL UNIQUE,
    not_before          timestamptz NOT NULL,
    not_after           timestamptz NOT NULL,
    revoked_at          timestamptz,
    created_at          timestamptz NOT NULL DEFAULT now(),
    updated_at          timestamptz NOT NULL DEFAULT now(),
    CHECK (not_before < not_after)
);

CREATE TABLE principal_key_permissions (
    id             bigserial PRIMARY KEY,
    signing_key_id text NOT NULL REFERENCES principal_signing_keys (key_id),
    destination    text NOT NULL CHECK (destination <> ''),
    not_before     timestamptz NOT NULL,
    not_after      timestamptz NOT NULL,
    revoked_at     timestamptz,
    created_at     timestamptz NOT NULL DEFAULT now(),
    updated_at     timestamptz NOT NULL DEFAULT now(),
    CHECK (not_before < not_after)
);

CREATE TABLE permission_registry (
    permission_id               text PRIMARY KEY CHECK (permission_id <> ''),
    signing_key_id              text NOT NULL REFERENCES principal_signing_keys (key_id),
    subject_identity            text NOT NULL CHECK (subject_identity <> ''),
    subject_public_key_spki_der bytea NOT NULL,
    destination                 text NOT NULL CHECK (destination <> ''),
    not_before                  timestamptz NOT NULL,
    not_after                   timestamptz NOT NULL,
    revoked_at                  timestamptz,
    signature                   bytea NOT NULL,
    created_at                  timestamptz NOT NULL DEFAULT now(),
    updated_at                  timestamptz NOT NULL DEFAULT now(),
    CHECK (not_before < not_after)
);

CREATE INDEX permission_registry_active_lookup_idx
    ON permission_registry (subject_identity, destination, subject_public_key_spki_der, not_after DESC)
    WHERE revoked_at IS NULL;

CREATE INDEX principal_key_permissions_active_scope_idx
    ON principal_key_permissions (signing_key_id, destination)
    WHERE revoked_at IS NULL;

INSERT INTO agent_gateway_schema_version (version) VALUES (1);
