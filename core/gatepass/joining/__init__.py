"""How a connector or a gateway gets a certificate from the authority, and keeps it fresh."""
