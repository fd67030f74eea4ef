"""Passing part of a permission on to a sub-agent."""
