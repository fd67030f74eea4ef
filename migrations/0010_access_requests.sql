-- People's requests for access share the tables of requests and decisions. As before, only `body`
-- is signed: these columns find rows, and grant nothing.

ALTER TABLE gatepass_approval_requests
    -- Set only on a request for access, which an authority files and ends.
    ADD COLUMN person        text CHECK (octet_length(person) <= 1024),
    ADD COLUMN resource      text CHECK (octet_length(resource) <= 1024),
    ADD COLUMN filed_at      timestamptz NOT NULL DEFAULT now(),
    -- The webhook's queue: when to try next, or NULL when there is nothing more to do.
    ADD COLUMN announce_at   timestamptz DEFAULT now(),
    ADD COLUMN announcements integer NOT NULL DEFAULT 0;

CREATE INDEX gatepass_access_requests ON gatepass_approval_requests (person, resource)
    WHERE person IS NOT NULL;

-- An approved request's `expires_at` and `ended_at` move to the end of the access, so that it is
-- not pruned while it lasts.
GRANT INSERT (id, body, signer, signature, expires_at, person, resource),
      UPDATE (outcome, ended_at, expires_at, announce_at, announcements)
    ON gatepass_approval_requests TO gatepass_control;
