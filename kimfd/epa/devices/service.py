"""Which device may open a record, and how a new one comes to be allowed."""

import enum
import secrets

import attrs

from kimfd.epa import audit
from kimfd.epa.devices import links, mails, names, registry
from kimfd.epa.devices.links import Activation, Permit
from kimfd.epa.devices.registry import Device, digest
from kimfd.epa.notifications import outbox
from kimfd.epa.system import System
from kimfd.store.sql import Transaction

MAX_PENDING = 5

PERMIT_PAUSE = outbox.DAY // outbox.DAILY_LIMIT
PERMIT_TIME = PERMIT_PAUSE + 15 * 60
"""Longer than the pause between two links. However often a stranger asks for one, the owner
either holds a link that works or can get one."""

_SWEEP_BATCH = 500


class Status(enum.Enum):
    KNOWN = enum.auto()
    LOCKED = enum.auto()
    UNKNOWN = enum.auto()
    TOO_MANY_PENDING = enum.auto()
    """Or too many activation mails in the last day."""


@attrs.frozen
class Verdict:
    status: Status
    device_id: bytes = attrs.field(default=b"", repr=False)
    """With UNKNOWN: the id that the client is to keep."""


class Devices:
    def __init__(self, system: System, activation_time: int) -> None:
        self._system = system
        self._activation_time = activation_time

    def check(
        self, tx: Transaction, kvnr: str, device_id: bytes | None, name: str, now: int
    ) -> Verdict:
        """A_14369, for the authenticated owner of a record that exists.

        The transaction must be committed whatever the verdict, or no activation starts.
        """
        device_id = device_id or b""
        if device := registry.find(tx, kvnr, digest(device_id), now):
            if device.locked:
                return Verdict(Status.LOCKED)
            registry.note_use(tx, device, now)
            return Verdict(Status.KNOWN)
        pending = self.pending(tx, kvnr, now)
        if any(activation.device_digest == digest(device_id) for activation in pending):
            return Verdict(Status.UNKNOWN, device_id)
        if len(pending) >= MAX_PENDING:
            return Verdict(Status.TOO_MANY_PENDING)
        return self._start_activation(tx, kvnr, names.clean(name) or names.UNNAMED, now)

    def note_assertion(self, tx: Transaction, kvnr: str, device_id: bytes) -> None:
        registry.note_assertion(tx, kvnr, digest(device_id))

    def had_assertion(self, tx: Transaction, kvnr: str, device_id: bytes) -> bool:
        """A_14394: only then may the device read the audit log."""
        return registry.had_assertion(tx, kvnr, digest(device_id))

    def listing(self, tx: Transaction, kvnr: str, now: int) -> list[Device]:
        return registry.of_record(tx, kvnr, now)

    def pending(self, tx: Transaction, kvnr: str, now: int) -> list[Activation]:
        return links.activations(tx, kvnr, now)

    def confirm(self, tx: Transaction, value: str, now: int) -> Activation | None:
        """A_14521. None if the link does not work."""
        if activation := links.take_activation(tx, value, now):
            device = Device(
                activation.device_digest, activation.name, activation.started_at, now, locked=False
            )
            registry.add(tx, activation.kvnr, device)
            self._audit(tx, activation.kvnr, device, now)
        return activation

    def set_locked(
        self, tx: Transaction, kvnr: str, device: Device, locked: bool, now: int
    ) -> None:
        if locked != device.locked:
            registry.set_locked(tx, device, locked)
            self._audit(tx, kvnr, device, now)

    def rename(self, tx: Transaction, kvnr: str, device: Device, name: str, now: int) -> None:
        name = names.clean(name) or names.UNNAMED
        if name != device.name:
            registry.rename(tx, device, name)
            self._audit(tx, kvnr, attrs.evolve(device, name=name), now)

    def remove(self, tx: Transaction, kvnr: str, device: Device, now: int) -> None:
        registry.remove(tx, device)
        self._audit(tx, kvnr, device, now)

    def mail_permit(self, tx: Transaction, kvnr: str, now: int) -> None:
        """Anyone may ask for this, with any KVNR."""
        address = links.address_of(tx, kvnr)
        if address is None or links.has_permit(tx, kvnr, now + PERMIT_TIME - PERMIT_PAUSE):
            return
        value, permit = links.new_value(), Permit(kvnr, now + PERMIT_TIME)
        text = mails.management(self._system.settings, permit, value)
        if outbox.add(tx, kvnr, address, mails.MANAGEMENT_SUBJECT, text, now, permit.expires_at):
            links.add_permit(tx, value, address, permit)

    async def sweep(self) -> None:
        """Delete what has expired. It has stopped working already."""
        write, now = self._system.database.write, self._system.now()
        await write(lambda tx: links.sweep(tx, now))
        await write(lambda tx: outbox.sweep(tx, now))
        while await write(lambda tx: self._remove_expired(tx, now)) == _SWEEP_BATCH:
            pass

    def _start_activation(self, tx: Transaction, kvnr: str, name: str, now: int) -> Verdict:
        address = links.address_of(tx, kvnr)
        if address is None:
            raise LookupError("there is no such record")
        device_id, value = secrets.token_bytes(32), links.new_value()  # A_17866
        expires_at = now + self._activation_time
        activation = Activation(kvnr, digest(device_id), name, now, expires_at)
        text = mails.activation(self._system.settings, activation, value)
        if not outbox.add(tx, kvnr, address, mails.ACTIVATION_SUBJECT, text, now, expires_at):
            return Verdict(Status.TOO_MANY_PENDING)
        links.add_activation(tx, value, address, activation)
        return Verdict(Status.UNKNOWN, device_id)

    def _remove_expired(self, tx: Transaction, now: int) -> int:
        expired = registry.expired(tx, now, _SWEEP_BATCH)
        for kvnr, device in expired:
            self.remove(tx, kvnr, device, now)
        return len(expired)

    def _audit(self, tx: Transaction, kvnr: str, device: Device, now: int) -> None:
        event = audit.Event(audit.Code.DEVICE_CHANGED, now, kvnr, device_name=device.name)
        audit.record(tx, kvnr, event)
