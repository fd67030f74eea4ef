-- Which gateway holds which connector. docs/routing.md gives the format. Only a heartbeat's `body`
-- is signed, and it covers its holder's leases: the other columns find rows, and grant nothing.

CREATE TABLE gatepass_heartbeats (
    holder     text COLLATE "C" PRIMARY KEY CHECK (octet_length(holder) <= 64),
    gateway    text NOT NULL CHECK (octet_length(gateway) <= 512),
    body       text NOT NULL CHECK (octet_length(body) <= 4096),
    signer     bytea NOT NULL CHECK (octet_length(signer) <= 16384),
    signature  bytea NOT NULL CHECK (octet_length(signature) <= 1024),
    written_at timestamptz NOT NULL DEFAULT now()
);

-- The digest follows the body, so a holder sees an edited lease as a missing one, and repairs it.
CREATE TABLE gatepass_connector_leases (
    holder text COLLATE "C" NOT NULL REFERENCES gatepass_heartbeats ON DELETE CASCADE,
    body   bytea NOT NULL CHECK (octet_length(body) <= 524288),
    digest bytea GENERATED ALWAYS AS (sha256(body)) STORED,
    PRIMARY KEY (holder, digest)
);

GRANT SELECT, INSERT, UPDATE, DELETE ON gatepass_heartbeats TO gatepass_gateway;
GRANT SELECT, INSERT, DELETE ON gatepass_connector_leases TO gatepass_gateway;
GRANT SELECT ON gatepass_heartbeats, gatepass_connector_leases
    TO gatepass_control, gatepass_auditor;
