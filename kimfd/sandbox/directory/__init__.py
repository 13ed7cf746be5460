"""A directory (VZD) for the sandbox: LDAPS and REST over the same entries."""
