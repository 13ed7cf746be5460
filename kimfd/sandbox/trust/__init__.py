"""The sandbox's side of the TI's trust: a signed list, its download point, and OCSP."""
