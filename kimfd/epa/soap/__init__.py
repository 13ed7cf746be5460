"""SOAP 1.2 as all ePA interfaces speak it."""
