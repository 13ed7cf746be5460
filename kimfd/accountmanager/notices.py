"""What the specification wants users told. The replies have no body, so it goes to the mailbox."""

from collections.abc import Callable

from kimfd.accounts.records import Account
from kimfd.store.sql import Transaction

Post = Callable[[Transaction, Account, str, str], None]
"""Puts a subject and a text into the account's mailbox."""

# A_2304, A_2168.
WELCOME = (
    "Ihr KIM-Postfach ist eingerichtet",
    """\
Ihre KIM-Adresse ist registriert. Bitte beachten Sie:

Verzichten Sie auf Blindkopien (Bcc). Es ist technisch nicht ausgeschlossen,
dass die Empfänger einer Nachricht alle Bcc-Empfänger ermitteln können.

Nach drei falschen Passwörtern ist die Anmeldung für eine Weile gesperrt.
Ihr KIM-Anbieter kann die Sperre auf Ihren Wunsch sofort aufheben.
""",
)

# A_2277.
ABSENCE = (
    "Ihre Abwesenheitsnotiz ist eingeschaltet",
    """\
Abwesenheitsnotizen werden weder verschlüsselt noch signiert versendet.
Bitte schreiben Sie keine Patientendaten und nichts Vertrauliches hinein.
""",
)
