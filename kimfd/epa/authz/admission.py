"""What every call on a record goes through: the common checks before it, the audit entry after."""

from typing import Generic, TypeVar

import attrs

from kimfd.epa import audit
from kimfd.epa.authz import cards, records, rules
from kimfd.epa.authz.calls import Call, DeviceID
from kimfd.epa.authz.errors import ACCESS_DENIED, DEVICE_LOCKED, Refusal, UnknownDevice
from kimfd.epa.authz.operations import Visit, Work
from kimfd.epa.authz.records import Record
from kimfd.epa.devices import Devices, Status
from kimfd.epa.soap.faults import Error
from kimfd.epa.system import System
from kimfd.store.sql import Transaction

T = TypeVar("T")

STRANGER_PAUSE = 3600
"""Between two audit entries about the same stranger and operation."""

_MAX_USER_NAME = 128


@attrs.frozen
class Procedure(Generic[T]):
    work: Work[T]
    code: audit.Code | None
    """Of its audit entry, if it has one."""
    for_institutions: bool = False
    without_record: Error = ACCESS_DENIED
    """What an insured person gets who has no record here."""


@attrs.frozen
class Admission:
    system: System
    devices: Devices

    async def run(self, procedure: Procedure[T], call: Call) -> T:
        """In one transaction. Raises `Refusal`."""
        database = self.system.database
        if procedure.code is None and not call.caller.is_insurant:  # no entry, device or card
            return await database.read(
                lambda tx: self._perform(procedure, Visit(tx, call, self.devices))
            )
        outcome = await database.write(lambda tx: self._settle(tx, procedure, call))
        if isinstance(outcome, Refusal):
            raise outcome
        return outcome

    def _settle(self, tx: Transaction, procedure: Procedure[T], call: Call) -> T | Refusal:
        """A refusal is returned, since raising it would undo its audit entry too."""
        visit = Visit(tx, call, self.devices)
        outcome: T | Refusal
        tx.execute("SAVEPOINT operation")
        try:
            outcome = self._perform(procedure, visit)
        except UnknownDevice as refusal:  # the activation stays
            outcome = refusal
        except Refusal as refusal:
            tx.execute("ROLLBACK TO SAVEPOINT operation")
            outcome = refusal
        tx.execute("RELEASE SAVEPOINT operation")
        if procedure.code is not None:
            _audit(visit, procedure.code, refused=isinstance(outcome, Refusal))
        return outcome

    def _perform(self, procedure: Procedure[T], visit: Visit) -> T:
        tx, call, settings = visit.tx, visit.call, self.system.settings
        if not procedure.for_institutions:
            rules.insurants_only(call.caller)
        rules.check_caller(call.caller, call.kvnr)
        rules.check_community(call.community, settings.home_community_id)
        record = records.find(tx, call.kvnr)
        if record is None:
            error = procedure.without_record if call.caller.is_insurant else ACCESS_DENIED
            raise Refusal(error, "there is no such record")
        if call.device is not None:
            self._check_device(tx, record, call.device, call.now)
        if call.caller.is_insurant:
            cards.note(tx, record, rules.card_of(call.caller), settings, call.now)
        return procedure.work(visit, record)

    def _check_device(self, tx: Transaction, record: Record, device: DeviceID, now: int) -> None:
        verdict = self.devices.check(tx, record.kvnr, device.value, device.name, now)  # A_14369
        if verdict.status is Status.UNKNOWN:
            raise UnknownDevice(verdict.device_id)
        if verdict.status is Status.LOCKED:
            raise Refusal(DEVICE_LOCKED, "the device is locked")
        if verdict.status is not Status.KNOWN:
            raise Refusal(ACCESS_DENIED, "too many devices wait for their activation")


def _audit(visit: Visit, code: audit.Code, refused: bool) -> None:
    tx, call, caller = visit.tx, visit.call, visit.call.caller
    # The owner learns who has tried, but nobody else can flood the log or leave messages in it.
    by_owner = caller.is_insurant and caller.actor_id == call.kvnr
    if not by_owner and _noted_since(tx, call, code, call.now - STRANGER_PAUSE):
        return
    event = audit.Event(
        code,
        call.now,
        caller.actor_id,
        caller.name and caller.name[:_MAX_USER_NAME],
        object_id=visit.concerned[0],
        object_name=visit.concerned[1],
        device_name=call.device.name if call.device and by_owner else None,
        outcome=audit.Outcome.FAILURE if refused else audit.Outcome.SUCCESS,
    )
    audit.record(tx, call.kvnr, event)


def _noted_since(tx: Transaction, call: Call, code: audit.Code, since: int) -> bool:
    sql = """SELECT 1 FROM epa_audit
        WHERE kvnr = ? AND component = ? AND happened_at > ? AND code = ? AND user_id = ? LIMIT 1"""
    values = call.kvnr, code.component.value, since, code.value, call.caller.actor_id
    return tx.one(sql, *values) is not None
