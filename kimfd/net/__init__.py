"""Connections: listeners with limits, the TLS gate, and streams with back-pressure."""
