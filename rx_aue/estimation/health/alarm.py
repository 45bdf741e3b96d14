"""What a check answers, and the one debounce that turns answers into alarms."""

import enum
from collections.abc import Iterable, Mapping
from typing import Generic, TypeAlias, TypeVar

from rx_aue.faults import cause_of

Key = TypeVar("Key")


class NoFault(enum.Enum):
    CLEAR = "there is none"
    UNKNOWN = "this snapshot cannot tell"
    PENDING = "nor can this one, but more frames would"


CLEAR, UNKNOWN, PENDING = NoFault
Answer: TypeAlias = str | NoFault
"""A fault is given as its cause and remedy."""


def gravest(answers: Iterable[Answer]) -> Answer:
    """The first fault; or else clear, only if all are."""
    order: list[Answer] = [PENDING, UNKNOWN, CLEAR]
    return min(answers, key=lambda answer: order.index(answer) if answer in order else -1)


class Alarms(Generic[Key]):
    """It takes two answers in a row to raise an alarm, to clear it, or to change its cause."""

    def __init__(self) -> None:
        self.raised: dict[Key, str] = {}
        self.doubted: set[Key] = set()

    def update(self, answers: Mapping[Key, Answer]) -> None:
        """A key that has no answer is clear."""
        doubted, self.doubted = self.doubted, set()
        for key in {**self.raised, **answers}:
            answer, held = answers.get(key, CLEAR), self.raised.get(key)
            if isinstance(answer, str) and (held is None or cause_of(held) != cause_of(answer)):
                if key in doubted:
                    self.raised[key] = answer
                else:
                    self.doubted.add(key)
            elif answer is CLEAR and held is not None:
                if key in doubted:
                    del self.raised[key]
                else:
                    self.doubted.add(key)
