"""Read what a browser posts from one of our own pages."""

from urllib.parse import parse_qsl

from kimfd.web.messages import HTTPError, Request

MAX_SIZE = 2048
MAX_FIELDS = 8


async def read_form(request: Request) -> dict[str, str]:
    if _is_cross_site(request):
        raise HTTPError(403, "the form comes from another site")
    media_type = (request.header("Content-Type") or "").partition(";")[0]
    if media_type.strip().lower() != "application/x-www-form-urlencoded":
        raise HTTPError(415, "the body is no form")
    body = await request.read(MAX_SIZE)
    try:
        pairs = parse_qsl(
            body.decode(), keep_blank_values=True, errors="strict", max_num_fields=MAX_FIELDS
        )
    except ValueError:
        raise HTTPError(400, "the form is malformed") from None
    form = dict(pairs)
    if len(form) < len(pairs):
        raise HTTPError(400, "the form repeats a field")
    return form


def _is_cross_site(request: Request) -> bool:
    """A second line of defence: there are no cookies, and no other site knows the link.

    Without a referrer, browsers give the origin of our own forms as "null".
    """
    if request.header("Sec-Fetch-Site") not in (None, "same-origin", "none"):
        return True
    return request.header("Origin") not in (None, "null", f"https://{request.header('Host')}")
