"""The resources that people write: their models, and how they are read from files."""
