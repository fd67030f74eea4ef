-- Requests for access, and votes on them.
SELECT;
