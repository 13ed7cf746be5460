"""Clients of the platform services of the TI."""
