"""The four interfaces, with the eleven operations of the addendum's Tabelle 2."""

import functools
from collections.abc import Awaitable, Callable
from datetime import date
from pathlib import Path
from typing import TypeVar

from twisted.logger import Logger

from kimfd.epa.audit import Code
from kimfd.epa.authz import calls, keys, operations, records, rules
from kimfd.epa.authz.admission import Admission, Procedure
from kimfd.epa.authz.calls import PHRS
from kimfd.epa.authz.errors import ACCESS_DENIED, ASSERTION_INVALID, KEY_ERROR, Refusal
from kimfd.epa.authz.records import State
from kimfd.epa.authz.replies import Replies
from kimfd.epa.authz.signer import SignerWatch
from kimfd.epa.devices import Devices
from kimfd.epa.saml.checker import AssertionChecker, BadAssertion, ForeignAssertion
from kimfd.epa.saml.claims import Claims
from kimfd.epa.soap.envelope import Message
from kimfd.epa.soap.faults import technical_error
from kimfd.epa.soap.schemas import load_schema
from kimfd.epa.soap.service import Faults, Operation, Service
from kimfd.epa.system import System
from kimfd.pki.identity import Identity
from kimfd.safexml import Element
from kimfd.web.messages import Handler

T = TypeVar("T")
Decide = Callable[[Message], Awaitable[T]]

log = Logger()

SCHEMA = Path(__file__).with_name("requests.xsd")
MAX_REQUEST = 256 * 1024
"""The largest key takes 150 KiB."""

_ACTIONS = "http://ws.gematik.de/fd/phrs/AuthorizationService/v1.0"
_INSURANT_ACTIONS = "http://ws.gematik.de/fd/phrs/AuthorizationInsurantService/v1.0"

# A_14529: towards the internet, a violation of the schema is HTTP 400.
_INSURANT_FAULTS = Faults(invalid=functools.partial(technical_error, status=400))


class Authorization:
    """`insurant_interfaces` are for a gateway to serve, and `ti_interfaces` never are."""

    def __init__(
        self, system: System, signer: Identity, checker: AssertionChecker, devices: Devices
    ) -> None:
        self._system = system
        self._checker = checker
        self._admission = Admission(system, devices)
        self._replies = Replies(system.settings, signer)
        self._watch = SignerWatch(system, signer.certificate)
        self._schema = load_schema(system.settings, SCHEMA, "fd/phr/AuthorizationService.xsd")
        self.insurant_interfaces = self._insurant_interfaces()
        self.ti_interfaces = self._ti_interfaces()

    async def sweep(self) -> None:
        """Delete the keys that have expired. They have stopped working already."""
        now, write = self._system.now(), self._system.database.write
        while await write(lambda tx: operations.remove_expired(tx, now)) == operations.SWEEP_BATCH:
            pass

    async def check_signer(self) -> int:
        """Nothing is served until this has passed. It returns the seconds until it is due again."""
        return await self._watch.check()

    def _insurant_interfaces(self) -> dict[str, Handler]:
        reply, offer = self._replies, self._offer

        def run(work: operations.Work[T], code: Code) -> Decide[T]:
            return self._from_app(Procedure(work, code))

        get_key = Procedure(operations.get_key, Code.KEY_FETCHED, without_record=KEY_ERROR)
        access = [offer("GetAuthorizationKey", self._from_app(get_key), reply.grant)]
        management = [
            offer("PutAuthorizationKey", run(operations.add_key, Code.KEY_STORED)),
            offer("DeleteAuthorizationKey", run(operations.delete_key, Code.KEY_DELETED)),
            offer("ReplaceAuthorizationKey", run(operations.replace_key, Code.KEY_REPLACED)),
            offer("GetAuditEvents", run(operations.read_log, Code.AUTHZ_LOG_READ), reply.events),
            offer("PutNotificationInfo", run(operations.put_address, Code.ADDRESS_CHANGED)),
            offer("GetAuthorizationList", run(operations.list_keys, Code.KEYS_LISTED), reply.keys),
        ]
        serve = functools.partial(self._serve, faults=_INSURANT_FAULTS)
        return {
            "I_Authorization_Insurant": serve(_INSURANT_ACTIONS, access),
            "I_Authorization_Management_Insurant": serve(_ACTIONS, management),
        }

    def _ti_interfaces(self) -> dict[str, Handler]:
        reply, offer = self._replies, self._offer
        # 2.4 of the addendum: fetching a key in a practice is not logged.
        get_key = Procedure(
            operations.get_key, None, for_institutions=True, without_record=KEY_ERROR
        )
        put_key = Procedure(operations.put_key, Code.KEY_STORED_IN_PRACTICE)
        access = [offer("GetAuthorizationKey", self._from_connector(get_key), reply.grant)]
        management = [
            offer("PutAuthorizationKey", self._from_connector(put_key)),
            offer("CheckRecordExists", self._state_of_record, reply.state),
            offer("GetAuthorizationList", self._records_of_institution, reply.records),
        ]
        serve = functools.partial(self._serve, faults=Faults())
        return {
            "I_Authorization": serve(_ACTIONS, access),
            "I_Authorization_Management": serve(_ACTIONS, management),
        }

    def _serve(self, actions: str, offers: list[tuple[str, Operation]], faults: Faults) -> Handler:
        by_action = {f"{actions}#{name}": operation for name, operation in offers}
        return Service(self._system, by_action, self._schema, MAX_REQUEST, faults)

    def _offer(
        self, name: str, decide: Decide[T], render: Callable[[T], list[Element]] = lambda _: []
    ) -> tuple[str, Operation]:
        async def perform(message: Message) -> Element:
            try:
                await self._watch.require()
                result = await decide(message)
            except Refusal as refusal:
                log.info("{operation} refused: {cause}", operation=name, cause=str(refusal))
                raise refusal.fault() from None
            return await self._system.threads.run(lambda: PHRS(f"{name}Response", *render(result)))

        return name, Operation(PHRS[name], perform)

    def _from_app(self, procedure: Procedure[T]) -> Decide[T]:
        async def decide(message: Message) -> T:
            caller = await self._insurant(message)
            call = calls.read(message.body, caller, self._system.now(), with_device=True)
            return await self._admission.run(procedure, call)

        return decide

    def _from_connector(self, procedure: Procedure[T]) -> Decide[T]:
        async def decide(message: Message) -> T:
            caller = await self._anyone(message)
            call = calls.read(message.body, caller, self._system.now(), with_device=False)
            return await self._admission.run(procedure, call)

        return decide

    async def _state_of_record(self, message: Message) -> State:
        """Other providers ask this, and the operation has no assertion."""
        kvnr = calls.kvnr_in(message.body, PHRS["KVNR"])
        record = await self._system.database.read(lambda tx: records.find(tx, kvnr))
        return State.UNKNOWN if record is None else record.state

    async def _records_of_institution(self, message: Message) -> dict[str, date]:
        caller, today = await self._anyone(message), keys.day(self._system.now())
        if message.body.find(PHRS["RecordIdentifier"]) is not None and caller.is_insurant:
            call = calls.read(message.body, caller, self._system.now(), with_device=False)
            rules.check_caller(caller, call.kvnr)  # A_18014 holds for every operation
        rules.institutions_only(caller)
        return await self._system.database.read(lambda tx: keys.held_by(tx, caller.actor_id, today))

    async def _insurant(self, message: Message) -> Claims:
        try:
            return await self._checker.check_insurant(message)
        except ForeignAssertion as error:  # A_16487, A_18989
            raise Refusal(ACCESS_DENIED, str(error)) from None
        except BadAssertion as error:
            raise Refusal(ASSERTION_INVALID, str(error)) from None

    async def _anyone(self, message: Message) -> Claims:
        try:
            return await self._checker.check(message)
        except BadAssertion as error:
            raise Refusal(ASSERTION_INVALID, str(error)) from None
