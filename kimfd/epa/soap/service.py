"""One SOAP interface as an HTTP handler."""

from collections.abc import Awaitable, Callable, Mapping

import attrs
from lxml import etree
from twisted.internet.defer import CancelledError
from twisted.logger import Logger

from kimfd.epa.soap import envelope, media
from kimfd.epa.soap.envelope import Addressing, Invalid, Message
from kimfd.epa.soap.faults import Fault, technical_error
from kimfd.epa.soap.isolation import isolated
from kimfd.epa.soap.names import WSA
from kimfd.epa.system import System
from kimfd.net.stream import Interrupted, StreamClosed
from kimfd.safexml import Element
from kimfd.store.errors import StoreError
from kimfd.web.messages import HTTPError, Request, Response

log = Logger()

_FAULT_ACTION = f"{WSA.uri}/soap/fault"
_FIELDS = [("Content-Type", f"{media.MEDIA_TYPE}; charset=UTF-8"), ("Cache-Control", "no-store")]


@attrs.frozen
class Faults:
    """What a cause becomes. Each function has to log it or put it into the fault's reason."""

    invalid: Callable[[str], Fault] = technical_error
    """For malformed XML, a schema violation, and `Invalid` from an operation."""
    failed: Callable[[str], Fault] = technical_error
    """For an internal error, or one of the store."""


@attrs.frozen
class Operation:
    element: str | tuple[str, ...]
    """The tag of the request's body element, or its spellings."""
    perform: Callable[[Message], Awaitable[Element]]
    """Returns the reply's body element, or raises `Fault` or `Invalid`."""
    reply_action: str | None = None
    """For WS-Addressing; by default the request's action with "Response" after it."""
    fault_action: str = _FAULT_ACTION
    faults: Faults | None = None
    """In place of the interface's."""


@attrs.define
class _Exchange:
    """What is known so far about how a reply has to look."""

    faults: Faults
    fault_action: str = _FAULT_ACTION
    addressing: Addressing | None = None

    def write(self, content: Element, action: str) -> bytes:
        header = self.addressing.reply_header(action) if self.addressing else None
        return envelope.write(content, header)


@attrs.frozen
class Service:
    """A `Handler`. `operations` are found by their action."""

    system: System
    operations: Mapping[str, Operation]
    schema: etree.XMLSchema
    max_size: int
    faults: Faults = Faults()
    max_nodes: int = 2000

    async def __call__(self, request: Request) -> Response:
        exchange = _Exchange(self.faults)
        fields = _FIELDS
        try:
            return Response(200, fields, await self._answer(request, exchange))
        except Fault as error:
            fault = error
        except HTTPError as error:
            fault = Fault(str(error), status=error.status)
            fields = [*fields, *error.headers.items()]
        except Invalid as error:
            fault = exchange.faults.invalid(str(error))
        except StoreError as error:
            log.error("The store failed: {cause}", cause=str(error))
            fault = exchange.faults.failed("the store is unavailable")
        except (StreamClosed, Interrupted, CancelledError):
            raise
        except Exception:
            log.failure("A SOAP request failed")
            fault = exchange.faults.failed("internal error")
        log.info("SOAP fault: {status} {reason}", status=fault.status, reason=str(fault))
        content = fault.render(self.system.now())
        return Response(fault.status, fields, exchange.write(content, exchange.fault_action))

    async def _answer(self, request: Request, exchange: _Exchange) -> bytes:
        if request.method != "POST":
            raise HTTPError(405, "the method must be POST", {"Allow": "POST"})
        media.check_content_type(request)
        action = media.action_of(request)
        if action is None or action not in self.operations:
            raise Fault("the action is missing or unknown", subcode=(WSA, "ActionNotSupported"))
        operation = self.operations[action]
        exchange.faults = operation.faults or self.faults
        exchange.fault_action = operation.fault_action
        data = await request.read(self.max_size)
        message = await self.system.threads.run(isolated, self._read, data, action, exchange)
        reply = await operation.perform(message)
        reply_action = operation.reply_action or f"{action}Response"
        return await self.system.threads.run(exchange.write, reply, reply_action)

    def _read(self, data: bytes, action: str, exchange: _Exchange) -> Message:
        media.check_encoding(data)
        message = envelope.read(data, self.max_nodes)
        exchange.addressing = envelope.addressing_of(message)
        envelope.check_header(message, action)
        tags = self.operations[action].element
        if message.body.tag not in ([tags] if isinstance(tags, str) else tags):
            raise Invalid("the body's element does not belong to the action")
        # libxml2's own account of a violation quotes values, which may be personal.
        if not self.schema.validate(message.body):
            raise Invalid(f"{etree.QName(message.body).localname} violates the schema")
        return message
