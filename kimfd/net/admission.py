"""Take no more new connections than the reactor gets through (A_20134).

A turn of the reactor serves every connection that is ready. If they arrive faster than they are
served, each turn is longer than the last and brings more of them, until all time out. A ration for
each turn stops that. It needs no clock, and a reactor with time to spare turns too fast to feel it.
"""

from twisted.internet.interfaces import IDelayedCall, IReactorTime

PER_TURN = 8

BURST = 300
"""For those that gather during a stall. It is more than one peer may open by default."""


class Admission:
    def __init__(self, reactor: IReactorTime) -> None:
        self._reactor = reactor
        self._taken = 0
        self._turn: IDelayedCall | None = None

    def take(self) -> bool:
        """Whether there is room for one more."""
        if self._taken >= BURST:
            return False
        self._taken += 1
        if self._turn is None:
            self._await_turn()
        return True

    def stop(self) -> None:
        if self._turn is not None:
            self._turn.cancel()
        self._taken, self._turn = 0, None

    def _await_turn(self) -> None:
        # Not for less than a whole ration, which spares most connections the timer.
        self._turn = self._reactor.callLater(0, self._refill) if self._taken >= PER_TURN else None

    def _refill(self) -> None:
        self._taken -= PER_TURN
        self._await_turn()
