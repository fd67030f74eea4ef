"""One module for each command: flags in, a call, text or JSON out."""
