"""The readable part of a report, which tells a practice what happened and what to do next."""

import functools
import textwrap
from collections.abc import Sequence

from kimfd.dates import german_time
from kimfd.mail.dsn.outcome import Action, Outcome, clipped
from kimfd.mail.headers import Headers
from kimfd.mail.profile import Fault

MAX_DIAGNOSTIC = 160

# The gravest outcome comes first, and names the report.
_SUBJECTS = {
    Action.FAILED: "KIM-Nachricht nicht zugestellt",
    Action.DELAYED: "Zustellung der KIM-Nachricht verzögert",
    Action.RELAYED: "KIM-Nachricht weitergeleitet",
    Action.DELIVERED: "KIM-Nachricht zugestellt",
}

_ASK_VENDOR = (
    "Bitte senden Sie die Nachricht erneut über Ihr KIM-Clientmodul. Tritt der Fehler wieder auf, "
    "geben Sie diesen Bericht an den Support Ihrer Praxissoftware oder Ihres Clientmoduls."
)
_ASK_PROVIDER = (
    "Bitte wenden Sie sich mit diesem Bericht an Ihren KIM-Anbieter. Ist die Nachricht dringend, "
    "erreichen Sie den Empfänger bitte auf anderem Weg."
)
_CHECK_ADDRESS = "Bitte prüfen Sie die Adresse im Verzeichnisdienst und senden Sie erneut."
_SEND_LATER = (
    "Bitte senden Sie die Nachricht später erneut. Ist sie dringend, erreichen Sie den Empfänger "
    "bitte auf anderem Weg."
)

_BY_FAULT = {
    Fault.PROFILE: f"Die Nachricht entspricht nicht dem S/MIME-Profil von KIM. {_ASK_VENDOR}",
    Fault.SUBJECT: f"Der äußere Betreff lautet nicht „KOM-LE-Nachricht“. {_ASK_VENDOR}",
    Fault.VERSION: f"Die KIM-Version (X-KOM-LE-Version) fehlt oder ist ungültig. {_ASK_VENDOR}",
    Fault.CONTENT_TYPE: f"Der Content-Type ist nicht der einer KIM-Nachricht. {_ASK_VENDOR}",
    Fault.TOO_LARGE: "Die Nachricht ist zu groß. Bitte verkleinern Sie die Anhänge oder verteilen "
    "Sie Anhänge und Empfänger auf mehrere Nachrichten.",
}

# By subject and detail of the status (RFC 3463, 3), whether it was temporary or not.
_BY_STATUS = {
    "1.1": f"Diese KIM-Adresse ist unbekannt. {_CHECK_ADDRESS}",
    "1.2": f"Die Domain dieser Adresse (der Teil nach dem @) gibt es nicht. {_CHECK_ADDRESS}",
    "1.3": f"Diese Adresse ist keine gültige KIM-Adresse. {_CHECK_ADDRESS}",
    "1.6": "Diese KIM-Adresse wurde abgemeldet. Bitte suchen Sie die neue Adresse im "
    "Verzeichnisdienst oder fragen Sie beim Empfänger nach.",
    "2.2": f"Das Postfach des Empfängers ist voll. {_SEND_LATER}",
    "2.3": _BY_FAULT[Fault.TOO_LARGE],
    "3.0": f"Ein KIM-Anbieter hat die Zustellung abgebrochen. {_ASK_PROVIDER}",
    "3.4": _BY_FAULT[Fault.TOO_LARGE],
    "4.6": f"Die Nachricht wurde zwischen Mailservern im Kreis weitergeleitet. {_ASK_PROVIDER}",
    "4.7": "Der KIM-Anbieter des Empfängers hat die Nachricht trotz wiederholter Versuche nicht "
    f"angenommen. Es folgt kein weiterer Versuch. {_SEND_LATER}",
    "6.0": _BY_FAULT[Fault.PROFILE],
}
_OTHER_FAILURE = f"Die Nachricht konnte nicht übergeben werden. {_ASK_PROVIDER}"

_BY_ACTION = {
    Action.DELIVERED: "Zugestellt. Die Nachricht liegt im Postfach des Empfängers zur Abholung "
    "bereit. Sie müssen nichts weiter tun.",
    Action.RELAYED: "Weitergeleitet. Der KIM-Anbieter des Empfängers hat die Nachricht angenommen, "
    "wird ihre Zustellung aber nicht bestätigen. Wenn Sie eine Bestätigung brauchen, fragen Sie "
    "bitte beim Empfänger nach.",
    Action.DELAYED: "Noch nicht zugestellt. Wir versuchen es weiter; bitte senden Sie die "
    "Nachricht nicht erneut. Ist sie dringend, erreichen Sie den Empfänger bitte auf anderem Weg.",
}


def subject(outcomes: Sequence[Outcome]) -> str:
    actions = {outcome.action for outcome in outcomes}
    return next(text for action, text in _SUBJECTS.items() if action in actions)


def explain(
    headers: Headers, arrived_at: int, outcomes: Sequence[Outcome], fault: Fault | None
) -> str:
    lines = [
        "Dies ist ein automatischer Bericht zu einer KIM-Nachricht, die Sie gesendet haben.",
        "",
        f"Eingang: {german_time(arrived_at)}",
    ]
    if headers.message_id:
        lines.append(f"Kennung: {headers.message_id}")
    if fault:
        lines.append(f"Fehlercode: {fault.value}")
    for outcome in outcomes:
        lines += ["", f"Empfänger: {outcome.recipient.address}", _wrapped(_advice(outcome, fault))]
        if outcome.action is Action.DELAYED and outcome.retry_until is not None:
            lines.append(f"  Versuche bis: {german_time(outcome.retry_until)}")
        if outcome.action in (Action.FAILED, Action.DELAYED):
            detail = clipped(outcome.diagnostic, MAX_DIAGNOSTIC) or outcome.valid_status
            lines.append(f"  Für den Support: {detail}")
    return "\n".join(lines) + "\n"


def _advice(outcome: Outcome, fault: Fault | None) -> str:
    if outcome.action is not Action.FAILED:
        return _BY_ACTION[outcome.action]
    by_status = _BY_STATUS.get(outcome.valid_status.partition(".")[2], _OTHER_FAILURE)
    return f"Nicht zugestellt. {_BY_FAULT[fault] if fault else by_status}"


@functools.cache
def _wrapped(advice: str) -> str:
    return textwrap.fill(
        advice, 72, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
    )
