-- An ID token that is bound to no key counts once. The authority's replicas agree on that as
-- gateways do on a request's signature.

GRANT EXECUTE ON FUNCTION gatepass_use_signatures, gatepass_prune_signatures TO gatepass_control;
