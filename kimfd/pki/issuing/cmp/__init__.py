"""A client of the Certificate Management Protocol (RFC 4210) over HTTP (RFC 6712)."""
