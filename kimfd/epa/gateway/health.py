"""Take the gateway out of service while a component that it needs is down (A_14028).

Apps then turn to the provider's other gateways.
"""

from collections.abc import Awaitable, Callable, Mapping

from twisted.logger import Logger

from kimfd.store.errors import StoreError
from kimfd.web.messages import HTTPError

log = Logger()

INTERVAL = 10

_RECHECK = 2
_FAILURES_IN_A_ROW = 2


class Health:
    def __init__(
        self, probes: Mapping[str, Callable[[], Awaitable[object]]], switch: Callable[[bool], None]
    ) -> None:
        self._probes = probes
        self._switch = switch
        self._failures = 0

    async def check(self) -> float:
        """Returns the seconds until the next check."""
        for name, probe in self._probes.items():
            try:
                await probe()
            except (HTTPError, StoreError) as error:
                self._failures += 1
                if self._failures == _FAILURES_IN_A_ROW:
                    log.error("The gateway closes: {name}: {cause}", name=name, cause=str(error))
                    self._switch(False)
                return _RECHECK
        if self._failures >= _FAILURES_IN_A_ROW:
            log.info("The gateway opens again")
            self._switch(True)
        self._failures = 0
        return INTERVAL
