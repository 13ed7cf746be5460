"""The login of insured people with their health card (gemSpec_Authentisierung_Vers)."""

from kimfd.epa.authn.service import Authentication

__all__ = ["Authentication"]
