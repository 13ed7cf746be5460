"""Certificates as the TI defines them: how they are issued, judged and used in TLS."""
