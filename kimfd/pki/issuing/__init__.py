"""Where the certificates of client modules come from (A_2302): a local CA, or a CA over CMP."""

from twisted.internet.interfaces import IReactorTime

from kimfd.fetch import Fetcher
from kimfd.pki.issuing.cmp.client import CMPIssuer
from kimfd.pki.issuing.interface import IIssuer, IssuerError
from kimfd.pki.issuing.local import LocalIssuer
from kimfd.pki.issuing.settings import IssuerSettings
from kimfd.services import Threads
from kimfd.settings import below

__all__ = ["IIssuer", "IssuerError", "IssuerSettings", "make_issuer"]


def make_issuer(
    settings: IssuerSettings, *, fetcher: Fetcher, threads: Threads, clock: IReactorTime
) -> IIssuer:
    """Read the files that the settings name, and change nothing.

    Raises `SettingError` with a key inside the section, such as "cmp.ca".
    """
    if settings.cmp is not None:
        with below("cmp"):
            return CMPIssuer(settings.cmp, fetcher, threads, clock)
    assert settings.local is not None
    with below("local"):
        return LocalIssuer(settings.local, threads, clock)
