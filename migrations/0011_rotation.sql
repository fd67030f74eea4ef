-- What each role last said about the CAs that it trusts. docs/rotation.md explains it.
-- Nothing here is signed, and nothing here grants: it only tells a rotation when to go on.

CREATE TABLE gatepass_ca_receipts (
    key        text COLLATE "C" NOT NULL CHECK (octet_length(key) <= 64),  -- a fingerprint
    instance   text COLLATE "C" NOT NULL CHECK (octet_length(instance) <= 253),  -- if it is shared
    role       text NOT NULL CHECK (octet_length(role) <= 16),
    name       text NOT NULL CHECK (octet_length(name) <= 1024),  -- a person's identity
    trusts     text NOT NULL CHECK (octet_length(trusts) <= 16),  -- the revision of a list of CAs
    issuer     text NOT NULL CHECK (octet_length(issuer) <= 64),  -- of its own certificate
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (key, instance)
);
CREATE INDEX gatepass_ca_receipts_by_end ON gatepass_ca_receipts (expires_at);

GRANT SELECT, INSERT, UPDATE, DELETE ON gatepass_ca_receipts TO gatepass_control;
GRANT SELECT ON gatepass_ca_receipts TO gatepass_auditor;
