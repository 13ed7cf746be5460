"""What each operation does with a record, once `Admission` has let the caller through."""

from collections.abc import Callable
from typing import TypeVar

import attrs

from kimfd.epa import audit
from kimfd.epa.authz import keys, records, rules
from kimfd.epa.authz.calls import Call
from kimfd.epa.authz.errors import ACCESS_DENIED, SYNTAX_ERROR, Refusal
from kimfd.epa.authz.keys import AuthorizationType, Key
from kimfd.epa.authz.records import Record, State
from kimfd.epa.devices import Devices
from kimfd.epa.notifications.outbox import parse_address
from kimfd.store.sql import Transaction

T = TypeVar("T")

SWEEP_BATCH = 500


@attrs.define(repr=False)
class Visit:
    """One call in its transaction."""

    tx: Transaction
    call: Call
    devices: Devices
    concerned: tuple[str | None, str | None] = (None, None)
    """For the audit entry: the actorID and DisplayName of the key that the call is about."""

    @property
    def chain(self) -> rules.Chain:
        return keys.chain(self.tx, self.call.kvnr, keys.day(self.call.now))

    def concerns(self, key: Key) -> Key:
        self.concerned = key.actor_id, key.display_name
        return key


Work = Callable[[Visit, Record], T]


@attrs.frozen
class Grant:
    """What an AuthorizationAssertion is to say, and the caller's key."""

    call: Call
    state: State
    type: AuthorizationType
    key: Key | None


def get_key(visit: Visit, record: Record) -> Grant:
    tx, call = visit.tx, visit.call
    key = keys.find(tx, record.kvnr, call.caller.actor_id, keys.day(call.now))
    permitted = rules.granted(call.caller, key)
    if key is not None:
        visit.concerns(key)
    if call.device is not None:
        visit.devices.note_assertion(tx, record.kvnr, call.device.value)
    return Grant(call, record.state, permitted, key)


def put_key(visit: Visit, record: Record) -> None:
    """The TI's operation, which replaces any key that the actor has (A_14212)."""
    key = visit.concerns(visit.call.key)
    _store(visit, record, rules.key_to_put(record.kvnr, visit.chain, key))


def add_key(visit: Visit, record: Record) -> None:
    """The insurant's PutAuthorizationKey."""
    key = visit.concerns(visit.call.key)
    rules.check_no_representative(visit.call.text("NotificationInfoRepresentative"))
    _store(visit, record, rules.key_to_add(record.kvnr, visit.chain, key))


def replace_key(visit: Visit, record: Record) -> None:
    key = visit.concerns(visit.call.key)
    _store(visit, record, rules.key_to_replace(record.kvnr, visit.chain, key))


def delete_key(visit: Visit, record: Record) -> None:
    actor_id = visit.call.actor_id
    visit.concerned = actor_id, None
    visit.concerns(rules.key_to_delete(record.kvnr, visit.chain, actor_id))
    keys.remove(visit.tx, record.kvnr, actor_id)


def list_keys(visit: Visit, record: Record) -> list[Key]:
    return rules.keys_to_list(record.kvnr, visit.chain)


def read_log(visit: Visit, record: Record) -> list[audit.Event]:
    device = visit.call.device
    if device is None or not visit.devices.had_assertion(visit.tx, record.kvnr, device.value):
        raise Refusal(ACCESS_DENIED, "the device has never had an assertion")  # A_14394
    return audit.of(visit.tx, record.kvnr, audit.Component.AUTHZ)


def put_address(visit: Visit, record: Record) -> None:
    try:
        address = parse_address(visit.call.text("NewNotificationInfo"))
    except ValueError:
        raise Refusal(SYNTAX_ERROR, "NewNotificationInfo is not a mail address") from None
    records.set_notification_address(visit.tx, record.kvnr, address)


def remove_expired(tx: Transaction, now: int, kvnr: str | None = None) -> int:
    """A_14552, for one record or for all. It returns how many keys went, at most a batch."""
    expired = keys.expired(tx, keys.day(now), SWEEP_BATCH, kvnr)
    for owner, key in expired:
        keys.remove(tx, owner, key.actor_id)
        event = audit.Event(
            audit.Code.KEY_EXPIRED, now, owner, object_id=key.actor_id, object_name=key.display_name
        )
        audit.record(tx, owner, event)
    return len(expired)


def _store(visit: Visit, record: Record, key: Key) -> None:
    # Expired keys do not count against the limit, so they must not pile up between sweeps.
    remove_expired(visit.tx, visit.call.now, record.kvnr)
    keys.put(visit.tx, record.kvnr, key)
    records.set_state(visit.tx, record.kvnr, rules.state_after_put(record.state))
