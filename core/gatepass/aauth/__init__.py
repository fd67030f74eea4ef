"""AAuth: signed HTTP requests (RFC 9421, Signature-Key) and their tokens. No I/O."""
