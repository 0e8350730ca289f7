"""A value that takes effect some time after it is ordered, such as the limit that a car follows."""

import math
from collections import deque
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Delay(Generic[Value]):
    def __init__(self, value: Value) -> None:
        self.ordered = self._followed = value
        self._waiting: deque[tuple[float, Value]] = deque()

    def order(self, value: Value, effective: float) -> None:
        if value != self.ordered:
            self.ordered = value
            self._waiting.append((effective, value))

    def at(self, now: float) -> Value:
        while self._waiting and self._waiting[0][0] <= now:
            self._followed = self._waiting.popleft()[1]
        return self._followed

    @property
    def due(self) -> float:
        return self._waiting[0][0] if self._waiting else math.inf
