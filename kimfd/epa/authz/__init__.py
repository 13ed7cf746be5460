"""The authorization component: who may open a record, and with which key."""

from kimfd.epa.authz.component import Authorization

__all__ = ["Authorization"]
