"""Enforcing AAuthPolicies on the requests of callers from outside."""
