"""Mail for other providers, in the store."""

from kimfd.mail.message import Mail
from kimfd.store import blobs
from kimfd.store.blobs import Blob
from kimfd.store.sql import Transaction, new_id


def add(tx: Transaction, mail: Mail, blob: Blob, domain: str) -> None:
    entry_id, envelope = new_id(), mail.envelope
    tx.execute(
        "INSERT INTO queue (id, mail_id, domain, blob_id, sender, ret, envid, eight_bit,"
        " arrived_at, due_at, headers) VALUES (?,?,?,?,?,?,?,?,?,?,?)",
        *(entry_id, mail.id, domain, blob.id, str(envelope.sender or "")),
        *(envelope.ret, envelope.envid, int(envelope.eight_bit)),
        *(mail.arrived_at, mail.arrived_at, mail.headers.raw),
    )
    for position, recipient in enumerate(envelope.recipients):
        notify = None if recipient.notify is None else recipient.notify.value
        tx.execute(
            "INSERT INTO queue_recipients (queue_id, address, position, notify, orcpt)"
            " VALUES (?,?,?,?,?)",
            *(entry_id, recipient.address.text, position, notify, recipient.orcpt),
        )
    blobs.hold(tx, blob.id)
