"""What a client may expect to find after a crash, given what it was told before."""

import enum


class Fault(AssertionError):
    """The server has broken a promise."""


class NotYet(Fault):
    """A fault only if it lasts."""


def require(condition, complaint):
    if not condition:
        raise Fault(complaint)


def expect(condition, complaint):
    if not condition:
        raise NotYet(complaint)


class State(enum.Enum):
    OFFERED = enum.auto()
    """Sent, and not answered: it may be there or not."""
    KEPT = enum.auto()
    LEAVING = enum.auto()
    """Its deletion was asked for, and not answered."""
    GONE = enum.auto()


class Ledger:
    """An open question is settled by the first look, and from then on the answer must hold."""

    def __init__(self, title):
        self._title = title
        self._states = {}
        self._contents = {}

    def offer(self, key, content=None):
        self._states[key], self._contents[key] = State.OFFERED, content

    def accepted(self, key):
        """Acknowledged, or seen in another place that the same transaction has filled."""
        if self._states.get(key) is State.OFFERED:
            self._states[key] = State.KEPT

    def deleting(self, key):
        self._states[key] = State.LEAVING

    def deleted(self, key):
        self._states[key] = State.GONE

    def those(self, state):
        return [key for key, its in self._states.items() if its is state]

    def saw(self, key, content=None):
        require(key in self._states, f"{self._title}: {key} was never sent")
        require(self._states[key] is not State.GONE, f"{self._title}: {key} has come back")
        require(self._contents[key] == content, f"{self._title}: {key} is not whole")
        self._states[key] = State.KEPT

    def compare(self, found):
        """`found` has the key and the content of all that is there."""
        keys = {key for key, _ in found}
        require(len(keys) == len(found), f"{self._title}: something is there twice")
        for key, content in found:
            self.saw(key, content)
        for key in self._states.keys() - keys:
            require(self._states[key] is not State.KEPT, f"{self._title}: {key} is lost")
            self._states[key] = State.GONE
