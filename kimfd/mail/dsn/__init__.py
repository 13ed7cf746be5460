"""Delivery status notifications (RFC 3461 to 3464, A_2147-02, A_20771-01)."""

from kimfd.mail.dsn.outcome import Action, Outcome
from kimfd.mail.dsn.report import render_report

__all__ = ["Action", "Outcome", "render_report"]
