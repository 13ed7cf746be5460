"""What the mails about devices say. They name no KVNR, since they cross the internet."""

from kimfd.dates import german_time
from kimfd.epa.devices import names
from kimfd.epa.devices.links import MANAGEMENT_PATH, Activation, Permit
from kimfd.epa.settings import EPASettings

ACTIVATION_SUBJECT = "Ihre Patientenakte: Neues Gerät freischalten"
MANAGEMENT_SUBJECT = "Ihre Patientenakte: Geräte verwalten"


def origin(settings: EPASettings) -> str:
    host, port = settings.internet_name.host, settings.internet_name.port
    host = f"[{host}]" if ":" in host else host
    return f"https://{host}" if port in (None, 443) else f"https://{host}:{port}"


def activation(settings: EPASettings, activation: Activation, value: str) -> str:
    # A_14515: the link is our name and a random value, and nothing else.
    return f"""\
Guten Tag,

ein neues Gerät möchte auf Ihre elektronische Patientenakte zugreifen.

Name des Geräts: „{names.for_mail(activation.name)}“
Zeitpunkt: {german_time(activation.started_at)}

Wenn Sie das waren, öffnen Sie diesen Link und schalten Sie das Gerät frei:

{origin(settings)}/{value}

Der Link gilt bis {german_time(activation.expires_at)}. Lässt er sich nicht
anklicken, kopieren Sie ihn in die Adresszeile Ihres Browsers. Geben Sie
ihn nicht weiter.

Wenn Sie das nicht waren, schalten Sie das Gerät nicht frei. Jemand hat
sich dann mit Ihrer Gesundheitskarte oder in Ihrem Namen angemeldet.
Wenden Sie sich bitte sofort an Ihre Krankenkasse.

Mit freundlichen Grüßen
{settings.provider_name}
"""


def management(settings: EPASettings, permit: Permit, value: str) -> str:
    return f"""\
Guten Tag,

unter diesem Link können Sie die Geräte Ihrer elektronischen Patientenakte
sperren, entsperren, umbenennen und entfernen:

{origin(settings)}{MANAGEMENT_PATH}/{value}

Der Link gilt bis {german_time(permit.expires_at)}. Geben Sie ihn nicht weiter.

Wenn Sie ihn nicht angefordert haben, müssen Sie nichts tun. An Ihrer Akte
und Ihren Geräten hat sich nichts geändert.

Mit freundlichen Grüßen
{settings.provider_name}
"""
