"""`python -m tests.store.formats` adds the current format. Run it for each release."""

import sys
import tempfile
from contextlib import closing
from datetime import date
from pathlib import Path

from cryptography import x509

from kimfd import config
from kimfd.accountmanager import certificates, intents, otp
from kimfd.accounts import absence, lockout, records, retirement, vouchers
from kimfd.accounts.address import Address
from kimfd.epa import audit
from kimfd.epa.authz import keys
from kimfd.epa.authz import records as epa_records
from kimfd.epa.devices import links, registry
from kimfd.epa.notifications import outbox
from kimfd.kas import quota
from kimfd.kas import records as attachments
from kimfd.mail.delivery import Delivery
from kimfd.mail.envelope import Envelope, Recipient
from kimfd.mail.headers import Headers
from kimfd.mail.message import Mail
from kimfd.store import blobs, pairing
from kimfd.store.folder import BlobFolder
from kimfd.store.schema import migrate, migrations
from tests.store.formats import ATTACHMENT, FOLDER, KVNR, LINK_ID, NOW, TELEMATIK_ID, dump
from tests.support import hosts
from tests.support.hosts import ALICE, BOB, CAROL, DOMAIN, DORA
from tests.support.mails import kim_mail

LATER = NOW + 86400


def add_blob(tx, folder, content):
    file = folder.new_file()
    file.seal(content)
    file.keep()
    blob = blobs.Blob(file.id, file.size, inline=False)
    blobs.add(tx, blob, file.sha256.hexdigest())
    return blob


def add_accounts(tx):
    hashed = hosts.password_hash(hosts.PASSWORD)
    alice, _, carol = (
        records.add(tx, Address(name), hashed, TELEMATIK_ID, NOW) for name in (ALICE, BOB, CAROL)
    )
    retirement.retire(tx, carol)
    absence.save(tx, alice, absence.Absence(True, NOW, LATER, "Zurück am Montag"))
    absence.claim_reply(tx, alice, Address(DORA), NOW, 86400)
    lockout.save(tx, DORA, lockout.Lockout(3, LATER))
    vouchers.add(tx, vouchers.Voucher("voucher-1", hashed, NOW))
    otp.issue(tx, alice, NOW)
    intents.note(tx, alice.address, TELEMATIK_ID, NOW)
    pem = Path(hosts.client_module().cert).read_bytes()
    certificates.add(tx, x509.load_pem_x509_certificate(pem), alice, NOW)
    return alice


def add_mail(tx, folder, rules):
    """One copy for Bob and the queue, and a report for Alice."""
    content = kim_mail(ALICE, BOB, size=16)
    blob = add_blob(tx, folder, content)
    recipients = tuple(Recipient(Address(name)) for name in (BOB, DORA, f"nobody@{DOMAIN}"))
    headers = Headers.parse(content.partition(b"\r\n\r\n")[0] + b"\r\n")
    mail = Mail(blob.id, Envelope(Address(ALICE), recipients), headers, NOW)
    Delivery(tx, rules, NOW).accept(mail, blob)


def add_attachment(tx, folder, uploader):
    blob = add_blob(tx, folder, ATTACHMENT)
    quota.reserve(tx, blob.id, folder.process_id, uploader, blob.size, blob.size, blob.size)
    attachments.add(tx, LINK_ID, blob, uploader, [Address(DORA)], LATER)


def add_record(tx):
    to, kind = "owner@example.org", keys.AuthorizationType.DOCUMENT
    epa_records.create(tx, KVNR, to, NOW)
    epa_records.add_card(tx, KVNR, "1234")
    keys.put(tx, KVNR, keys.Key(KVNR, date(9999, 12, 31), "Owner", kind, "urn:x", "", b"opaque"))
    audit.record(tx, KVNR, audit.Event(audit.Code.LOGIN, NOW, KVNR))
    registry.add(tx, KVNR, registry.Device(registry.digest(b"old"), "Phone", NOW, NOW, False))
    activation = links.Activation(KVNR, registry.digest(b"new"), "Tablet", NOW, LATER)
    links.add_activation(tx, "activation", to, activation)
    links.add_permit(tx, "permit", to, links.Permit(KVNR, LATER))
    outbox.add(tx, KVNR, to, "Neues Gerät", "Text", NOW)


def make(scratch):
    settings = config.load(hosts.write_config(scratch))
    folder = BlobFolder(settings.store.blob_folder)
    folder.open(lambda _: None)
    with closing(folder), closing(settings.store.engine.connect()) as connection:
        migrate(connection)
        pairing.pair(connection, folder.root)
        with connection.writing() as tx:
            alice = add_accounts(tx)
            add_mail(tx, folder, settings.delivery_rules)
            add_attachment(tx, folder, alice)
            add_record(tx)
    return dump(settings.store.folder)


if __name__ == "__main__":
    fixture = FOLDER / f"{max(migrations()):04}.sql"
    if fixture.exists():
        sys.exit(f"{fixture} is there already")
    with tempfile.TemporaryDirectory() as scratch:
        fixture.write_text(make(Path(scratch)), "utf-8")
