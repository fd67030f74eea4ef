-- Join tokens, the nodes that joined, and those that were revoked. docs/hosts.md explains them.
-- Only `body` and `certificate` are signed: the other columns find rows, and grant nothing.

CREATE TABLE gatepass_join_tokens (
    digest     text COLLATE "C" PRIMARY KEY CHECK (octet_length(digest) <= 64),
    body       text NOT NULL CHECK (octet_length(body) <= 65536),
    signer     bytea NOT NULL CHECK (octet_length(signer) <= 16384),
    signature  bytea NOT NULL CHECK (octet_length(signature) <= 1024),
    expires_at timestamptz NOT NULL,
    used_by    text CHECK (octet_length(used_by) <= 64)  -- the fingerprint of a key
);

CREATE TABLE gatepass_nodes (
    fingerprint text COLLATE "C" PRIMARY KEY CHECK (octet_length(fingerprint) <= 64),
    origin      text COLLATE "C" NOT NULL CHECK (octet_length(origin) <= 1024),
    certificate bytea NOT NULL CHECK (octet_length(certificate) <= 65536),  -- the newest, in DER
    expires_at  timestamptz NOT NULL
);
CREATE INDEX gatepass_nodes_by_origin ON gatepass_nodes (origin);
CREATE INDEX gatepass_nodes_by_end ON gatepass_nodes (expires_at);

-- A key may have several, so that a forged one cannot take the place of the real one.
CREATE TABLE gatepass_node_revocations (
    seq         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    fingerprint text COLLATE "C" NOT NULL CHECK (octet_length(fingerprint) <= 64),
    origin      text COLLATE "C" CHECK (octet_length(origin) <= 1024),
    body        text NOT NULL CHECK (octet_length(body) <= 4096),
    signer      bytea NOT NULL CHECK (octet_length(signer) <= 16384),
    signature   bytea NOT NULL CHECK (octet_length(signature) <= 1024)
);
CREATE INDEX gatepass_node_revocations_by_key ON gatepass_node_revocations (fingerprint);
CREATE INDEX gatepass_node_revocations_by_origin ON gatepass_node_revocations (origin);

-- The control plane reads these when it reads enrolments.
CREATE TRIGGER gatepass_notify AFTER INSERT ON gatepass_node_revocations
    EXECUTE FUNCTION gatepass_notify_all('gatepass_enrolments');

GRANT SELECT, INSERT, DELETE, UPDATE (used_by) ON gatepass_join_tokens TO gatepass_control;
GRANT SELECT, INSERT, UPDATE, DELETE ON gatepass_nodes TO gatepass_control;
GRANT SELECT, INSERT ON gatepass_node_revocations TO gatepass_control;
GRANT SELECT ON gatepass_join_tokens, gatepass_nodes, gatepass_node_revocations TO gatepass_auditor;
