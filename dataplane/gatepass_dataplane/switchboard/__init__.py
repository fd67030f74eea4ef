"""Finding a connector, on this gateway or another, and opening a stream to it."""
