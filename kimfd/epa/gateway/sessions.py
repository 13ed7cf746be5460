"""The gateway's sessions, one for each TLS session (A_15198).

    NEW --AUTHENTICATES--> AUTHENTICATED --AUTHORIZES--> AUTHORIZED
     ^------------------------ BEGINS_LOGIN, from anywhere ----'

An ended session is forgotten, so whoever resumes its TLS session starts at NEW.
"""

import enum
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from kimfd.net.listener import IWindsDown

IDLE_TIME = 20 * 60  # A_14358
MAX_SESSIONS = 200_000


class State(enum.IntEnum):
    NEW = enum.auto()
    AUTHENTICATED = enum.auto()
    AUTHORIZED = enum.auto()


class Effect(enum.Enum):
    """What the success of a call does."""

    NONE = enum.auto()
    BEGINS_LOGIN = enum.auto()
    AUTHENTICATES = enum.auto()
    AUTHORIZES = enum.auto()
    ENDS = enum.auto()


def _new_id() -> str:
    return secrets.token_hex(32)  # A_14040: unique across gateways by its randomness


class Session:
    def __init__(self, clock: IReactorTime, forget: Callable[[], object]) -> None:
        self.connections: set[IWindsDown] = set()
        self.ended = False
        self._clock = clock
        self._forget = forget
        self._calls = 0
        self._timer: IDelayedCall = clock.callLater(IDLE_TIME, self._time_out)
        self.state = State.NEW
        self.id = _new_id()

    def apply(self, effect: Effect, asked_as: str) -> None:
        """`asked_as` is the session's id when the call came in."""
        if effect is Effect.ENDS:
            self.end()
        elif self.ended:
            return
        elif effect is Effect.BEGINS_LOGIN:
            self._start(State.NEW)
        elif effect is Effect.AUTHENTICATES:
            self._start(State.AUTHENTICATED)
        # An answer to one login must not authorize the next, begun on another connection.
        elif effect is Effect.AUTHORIZES and asked_as == self.id:
            self.state = State.AUTHORIZED

    @contextmanager
    def calling(self) -> Iterator[None]:
        """A session is not idle while a call runs."""
        self._calls += 1
        try:
            yield
        finally:
            self._calls -= 1
            if self._timer.active():
                self._timer.reset(IDLE_TIME)

    def end(self) -> None:
        """A reply that is ready still goes out before its connection closes (A_14357)."""
        if not self.ended:
            self.ended, self.state = True, State.NEW
            if self._timer.active():
                self._timer.cancel()
            self._forget()
            for connection in list(self.connections):
                connection.wind_down()

    def _start(self, state: State) -> None:
        self.state, self.id = state, _new_id()

    def _time_out(self) -> None:
        if self._calls:
            self._timer = self._clock.callLater(IDLE_TIME, self._time_out)
        else:
            self.end()


class Sessions:
    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        self._by_tls_session: dict[bytes, Session] = {}

    def __len__(self) -> int:
        return len(self._by_tls_session)

    def of(self, tls_session: bytes) -> Session:
        sessions = self._by_tls_session
        if tls_session not in sessions:
            sessions[tls_session] = Session(self._clock, lambda: sessions.pop(tls_session))
        return sessions[tls_session]

    def release(self, session: Session, connection: IWindsDown) -> None:
        """Only a login is worth keeping without a connection, so strangers use no memory."""
        session.connections.discard(connection)
        if not session.connections and (session.state is State.NEW or len(self) > MAX_SESSIONS):
            session.end()

    def end_all(self) -> None:
        for session in list(self._by_tls_session.values()):
            session.end()
