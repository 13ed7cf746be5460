"""Fetch the trust list (TUC_PKI_001, steps 2 and 3)."""

from kimfd.fetch import Fetcher, FetchError
from kimfd.pki.errors import Code, Refused
from kimfd.pki.tsl.reader import MAX_SIZE

TRIES = 4
TIMEOUT = 60


async def download(fetcher: Fetcher, url: str, known_hash: str) -> bytes | None:
    """The list, or None if the hash file says that it is the one we have."""
    if await _published_hash(fetcher, url) == known_hash:
        return None
    for _ in range(TRIES):
        try:
            return await _get(fetcher, url, MAX_SIZE)
        except FetchError as error:
            cause = f"{url}: {error}"
    raise Refused(Code.TSL_DOWNLOAD_ERROR, cause)


async def _published_hash(fetcher: Fetcher, url: str) -> str | None:
    """The hash file only saves a download, so any trouble with it means: download."""
    if not url.endswith(".xml"):
        return None
    try:
        content = await _get(fetcher, url.removesuffix(".xml") + ".sha2", 1024)
    except FetchError:
        return None
    return content.decode("latin-1").strip().lower()


async def _get(fetcher: Fetcher, url: str, max_size: int) -> bytes:
    response = await fetcher.fetch("GET", url, timeout=TIMEOUT, max_size=max_size)
    if response.status != 200:
        raise FetchError(f"HTTP status {response.status}")
    return response.body
