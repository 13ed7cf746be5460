"""The SOAP interface of the directory proxy (A_14361)."""

from kimfd.epa.dsml import replies
from kimfd.epa.dsml.outcomes import Failed, Found, Refused
from kimfd.epa.dsml.requests import read_search
from kimfd.epa.dsml.schema import request_schema
from kimfd.epa.dsml.view import View
from kimfd.epa.dsml.wire import ACTION, REPLY_TO
from kimfd.epa.soap.envelope import Message
from kimfd.epa.soap.faults import Blame, Fault
from kimfd.epa.soap.service import Faults, Operation, Service
from kimfd.epa.system import System
from kimfd.safexml import Element
from kimfd.ti.directory.client import Directory
from kimfd.web.messages import Handler

MAX_REQUEST_SIZE = 64 * 1024

# DSML.wsdl declares no faults, so they carry no `tel:Error`.
_FAULTS = Faults(invalid=Fault, failed=lambda cause: Fault(cause, Blame.RECEIVER))


class DirectoryProxy:
    """Who may search, and how often, is for the gateway to say."""

    def __init__(self, system: System, directory: Directory) -> None:
        self._threads = system.threads
        self._view = View(directory)
        operations = {ACTION: Operation(tuple(REPLY_TO), self._search)}
        schema = request_schema(system.settings)
        self.interfaces: dict[str, Handler] = {
            "I_Proxy_Directory_Query": Service(
                system, operations, schema, MAX_REQUEST_SIZE, _FAULTS
            )
        }

    async def _search(self, message: Message) -> Element:
        request = message.body
        try:
            found = await self._view.search(await self._threads.run(read_search, request))
        except Refused as refusal:
            found = Found(code=refusal.code, message=str(refusal))
        except Failed as failure:
            return replies.error_response(request, failure)
        return await self._threads.run(replies.search_response, request, found)
