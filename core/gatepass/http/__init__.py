"""What policy makes of an HTTP request's path and headers. No I/O."""
