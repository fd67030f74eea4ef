"""What a Backend of kind `kubernetes` adds to HTTP."""
