"""The part of a resource that a request asks for (RFC 9110, 14)."""

import re

from kimfd.web.messages import HTTPError, Request


def requested_range(request: Request, size: int, etag: str) -> range | None:
    """None for all of it. Several ranges, or ones we cannot read, also get all of it."""
    match = re.fullmatch(r"bytes=([0-9]{,19})-([0-9]{,19})", request.header("Range") or "", re.I)
    if not match or not any(match.groups()) or request.header("If-Range") not in (None, etag):
        return None
    first, last = match.groups()
    if not first:
        part = range(max(0, size - int(last)), size)
    elif last and int(last) < int(first):
        return None
    else:
        part = range(int(first), min(int(last) + 1, size) if last else size)
    if not part:
        raise HTTPError(416, "the range lies outside", {"Content-Range": f"bytes */{size}"})
    return part
