"""What a SQL statement would do, and whether a DBService lets it. Nothing here does I/O."""
