"""The one approval mechanism: a signed request waits for signed decisions."""
