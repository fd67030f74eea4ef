"""Backends of kind `http`: what each request may do, what is added to it, and its record."""
