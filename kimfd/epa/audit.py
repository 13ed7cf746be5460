"""The log in which insured people read who has done what with their record."""

import enum
from collections.abc import Iterable

import attrs

from kimfd.epa.settings import EPASettings
from kimfd.epa.soap.names import PHREXT, timestamp
from kimfd.safexml import Element
from kimfd.store.sql import Transaction, new_id

BATCH = 1000
RETENTION = (3 * 365 + 1) * 86400
"""A_19051: three years, one of which may be a leap year."""


class Component(enum.StrEnum):
    """Each has a GetAuditEvents that returns its own part of the log."""

    AUTHN = "authn"
    AUTHZ = "authz"


class Code(enum.StrEnum):
    LOGIN = "PHR-110"
    LOGOUT = "PHR-112"
    AUTHN_LOG_READ = "PHR-120"
    KEY_FETCHED = "PHR-220"
    KEY_STORED_IN_PRACTICE = "PHR-310"
    KEY_STORED = "PHR-410"
    KEY_DELETED = "PHR-420"
    KEY_EXPIRED = "PHR-421"
    KEY_REPLACED = "PHR-430"
    AUTHZ_LOG_READ = "PHR-440"
    ADDRESS_CHANGED = "PHR-450"
    ADDRESS_CHANGED_BY_PROVIDER = "PHR-451"
    KEYS_LISTED = "PHR-460"
    DEVICE_CHANGED = "PHR-470"

    @property
    def component(self) -> Component:
        of_login = self in (Code.LOGIN, Code.LOGOUT, Code.AUTHN_LOG_READ)
        return Component.AUTHN if of_login else Component.AUTHZ

    @property
    def display_name(self) -> str:
        return _DISPLAY_NAMES[self]


# A_14505 fixes the wording.
_DISPLAY_NAMES = {
    Code.LOGIN: "Login des Versicherten (Authentisierung)",
    Code.LOGOUT: "Logout des Versicherten",
    Code.AUTHN_LOG_READ: "Abruf des Zugriffsprotokolls (Teil 1/3) aus der privaten Umgebung",
    Code.KEY_FETCHED: "Login des Versicherten/Vertreter (Abruf der Berechtigung)",
    Code.KEY_STORED_IN_PRACTICE: "Erteilung der Berechtigung aus der ärztlichen Umgebung",
    Code.KEY_STORED: "Erteilung der Berechtigung aus der privaten Umgebung",
    Code.KEY_DELETED: "Löschen der Berechtigung aus der privaten Umgebung",
    Code.KEY_EXPIRED: "Automatisches Löschen veralteter Berechtigungen durch das Aktensystem",
    Code.KEY_REPLACED: "Aktualisierung der Berechtigung aus der privaten Umgebung",
    Code.AUTHZ_LOG_READ: "Abruf des Zugriffsprotokolls (Teil 2/3) aus der privaten Umgebung",
    Code.ADDRESS_CHANGED: "Aktualisierung der Benachrichtigungsadresse aus der privaten Umgebung",
    Code.ADDRESS_CHANGED_BY_PROVIDER: "Änderung E-Mailadresse",
    Code.KEYS_LISTED: "Abruf der Liste der berechtigten Kontonutzer",
    Code.DEVICE_CHANGED: "Geräteverwaltung",
}


class Outcome(enum.IntEnum):
    SUCCESS = 0
    FAILURE = 4


@attrs.frozen
class Event:
    """Its repr leaves out what identifies a person."""

    code: Code
    time: int
    user_id: str = attrs.field(repr=False)
    """A KVNR or a Telematik-ID."""
    user_name: str | None = attrs.field(default=None, repr=False)
    object_id: str | None = attrs.field(default=None, repr=False, kw_only=True)
    """The actorID of the key concerned."""
    object_name: str | None = attrs.field(default=None, repr=False, kw_only=True)
    device_name: str | None = attrs.field(default=None, repr=False, kw_only=True)
    outcome: Outcome = attrs.field(default=Outcome.SUCCESS, kw_only=True)


def record(tx: Transaction, kvnr: str, event: Event) -> None:
    """Nothing is kept about someone who has no record here."""
    tx.execute(
        "INSERT INTO epa_audit (kvnr, id, component, code, happened_at, outcome, user_id,"
        " user_name, object_id, object_name, device_name)"
        " SELECT kvnr,?,?,?,?,?,?,?,?,?,? FROM epa_records WHERE kvnr = ?",
        new_id(),
        event.code.component.value,
        event.code.value,
        event.time,
        event.outcome.value,
        event.user_id,
        event.user_name,
        event.object_id,
        event.object_name,
        event.device_name,
        kvnr,
    )


def is_repeat(tx: Transaction, kvnr: str, event: Event) -> bool:
    """Whether the last minute has its like. Replayed calls must not swell the log."""
    sql = (
        "SELECT 1 FROM epa_audit WHERE kvnr = ? AND component = ? AND code = ?"
        " AND user_id = ? AND happened_at > ?"
    )
    code = event.code
    found = tx.one(sql, kvnr, code.component.value, code.value, event.user_id, event.time - 60)
    return found is not None


def of(tx: Transaction, kvnr: str, component: Component) -> list[Event]:
    """The oldest first."""
    rows = tx.all(
        "SELECT code, happened_at, user_id, user_name, object_id, object_name, device_name, outcome"
        " FROM epa_audit WHERE kvnr = ? AND component = ? ORDER BY happened_at, id",
        kvnr,
        component.value,
    )
    return [
        Event(
            Code(code),
            time,
            user_id,
            user_name,
            object_id=object_id,
            object_name=object_name,
            device_name=device_name,
            outcome=Outcome(outcome),
        )
        for code, time, user_id, user_name, object_id, object_name, device_name, outcome in rows
    ]


def forget_old(tx: Transaction, now: int) -> bool:
    """One batch, as a write's journal is in memory and others wait. True if more may be left."""
    old = "SELECT id FROM epa_audit WHERE happened_at <= ? LIMIT ?"
    return tx.execute(f"DELETE FROM epa_audit WHERE id IN ({old})", now - RETENTION, BATCH) == BATCH


def forget(tx: Transaction, kvnr: str) -> None:
    tx.execute("DELETE FROM epa_audit WHERE kvnr = ?", kvnr)


def render(events: Iterable[Event], settings: EPASettings) -> list[Element]:
    """AuditMessage elements. A log can be long, so this is work for a thread."""
    return [_message(event, settings) for event in events]


def _message(event: Event, settings: EPASettings) -> Element:
    # A_14188 says what goes where.
    message = PHREXT(
        "AuditMessage",
        PHREXT(
            "EventIdentification",
            PHREXT("EventID", code=event.code.value, displayName=event.code.display_name),
            EventDateTime=timestamp(event.time),
            EventOutcomeIndicator=str(event.outcome.value),
        ),
        PHREXT(
            "ActiveParticipant",
            UserID=event.user_id,
            UserName=event.user_name,
            NetworkAccessPointID=event.device_name,
        ),
        PHREXT(
            "AuditSourceIdentification",
            AuditEnterpriseSiteID=settings.provider_name,
            AuditSourceID=settings.oid,
        ),
    )
    if event.object_id is not None:
        message.append(
            PHREXT(
                "ParticipantObjectIdentification",
                PHREXT("ParticipantObjectIDTypeCode", code="11"),  # RFC 3881, 5.5.4: a user's id
                PHREXT("ParticipantObjectName", event.object_name) if event.object_name else None,
                ParticipantObjectID=event.object_id,
            )
        )
    return message
