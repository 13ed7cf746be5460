"""Wire the attachment service."""

from kimfd.host.base import HOUR, Foundations
from kimfd.kas import shelf
from kimfd.kas.api import VERSIONS, Attachments
from kimfd.kas.form import MAX_OVERHEAD
from kimfd.kas.settings import KASSettings
from kimfd.kas.shelf import Shelf
from kimfd.pki.verifier import CLIENT_MODULE
from kimfd.services import Job
from kimfd.settings import Server
from kimfd.web.rest import API, KIM_152, Route, Router
from kimfd.web.server import Site


def add_kas(host: Foundations, section: KASSettings) -> Job:
    """Returns the job that deletes what has expired."""
    config, clock = host.config, host.clock
    stored = Shelf(host.store, clock, config.limits, config.mail.max_recipients)
    sweeps = host.chore("Expiring attachments", shelf.SWEEP_INTERVAL, stored.sweep)
    host.add(Job(clock, "Freeing quota", shelf.SWEEP_INTERVAL, stored.free_abandoned))
    public = section.public_address or Server(config.host.name)

    def authority() -> str:
        name = f"[{public.host}]" if ":" in public.host else public.host
        port = public.port or host.listeners["kas"].port
        return name if port == 443 else f"{name}:{port}"

    throttle = host.store.shared.throttle("downloads", section.downloads_per_hour, HOUR)  # A_22411
    versions = [Attachments(v, stored, throttle, host.portal, authority) for v in VERSIONS]
    root = API("", KIM_152, [Route("GET", "/MaxMailSize", versions[0].max_mail_size)])
    router = Router([*(version.api() for version in versions), root])
    # A client that sends a mail of twice the limit can still read its 413.
    discarded = 2 * max(config.mail.max_size, 16 * 2**20) + MAX_OVERHEAD
    site = Site(router, host.timing(section.idle_timeout), discarded)
    host.listen("kas", section, [CLIENT_MODULE], site)  # A_19377
    return sweeps
