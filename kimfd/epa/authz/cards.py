"""A_17840: the owner hears of each card that is used for the first time."""

from kimfd.dates import german_time
from kimfd.epa.authz import records
from kimfd.epa.authz.records import Record
from kimfd.epa.notifications import outbox
from kimfd.epa.settings import EPASettings
from kimfd.store.sql import Transaction

SUBJECT = "Ihre Patientenakte: Anmeldung mit einer neuen Karte"


def note(tx: Transaction, record: Record, serial: str, settings: EPASettings, now: int) -> None:
    """A card whose mail the outbox cannot take stays new, so that a later call reports it."""
    if serial in records.cards(tx, record.kvnr):
        return
    if outbox.add(tx, record.kvnr, record.notification_address, SUBJECT, _text(settings, now), now):
        records.add_card(tx, record.kvnr, serial)


def _text(settings: EPASettings, now: int) -> str:
    return f"""\
Guten Tag,

auf Ihre elektronische Patientenakte wurde mit einer Gesundheitskarte oder
einem anderen Anmeldemittel zugegriffen, das dafür bisher noch nicht
verwendet wurde.

Zeitpunkt: {german_time(now)}

Wenn Sie Ihre Akte zum ersten Mal nutzen oder eine neue Karte erhalten
haben, müssen Sie nichts tun.

Wenn Sie das nicht waren, wenden Sie sich bitte sofort an Ihre
Krankenkasse und lassen Sie die Karte sperren.

Mit freundlichen Grüßen
{settings.provider_name}
"""
