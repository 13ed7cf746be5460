"""SAML 2.0 assertions and the XML signatures on them."""

from kimfd.epa.saml.checker import AssertionChecker

__all__ = ["AssertionChecker"]
