"""Replacing the installation CA, in phases that drop no connection."""
