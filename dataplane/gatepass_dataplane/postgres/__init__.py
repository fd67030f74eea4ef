"""The PostgreSQL inspector: the wire protocol between an agent and a DBService."""
