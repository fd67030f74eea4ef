"""A person's side of access: logging in, and asking for one resource at a time."""
