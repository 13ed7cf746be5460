"""SAML 2.0 assertions and the XML signatures on them."""
