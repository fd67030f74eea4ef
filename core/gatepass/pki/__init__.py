"""Certificates: the installation CA, the roles that it names, and the identity they claim."""
