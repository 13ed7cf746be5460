"""The processes that run one host together, as one of them sees them."""

from collections.abc import Callable
from typing import Any


class Crew:
    """A crew of one. `kimfd.workers` has larger ones."""

    def __init__(self, number: int = 0, size: int = 1) -> None:
        self.number = number
        self.size = size
        self._answers: dict[str, Callable[[], Any]] = {}

    def answer(self, topic: str, answer: Callable[[], Any]) -> None:
        """Say how this process answers `ask_all`. The result must fit into JSON."""
        self._answers[topic] = answer

    def own_answer(self, topic: str) -> Any:
        return self._answers[topic]()

    async def ask_all(self, topic: str) -> list[Any]:
        """The answers of all who are at work, this process included."""
        return [self.own_answer(topic)]
