"""Threads that share a stream of work with their caller.

The caller works too. If it only waited for a pool, it would wake for every result and take a core
and the GIL from a worker, which costs short tasks most of their gain.
"""

import threading
from collections.abc import Callable, Generator, Iterable
from typing import Any

_thread = threading.local()
# How many results each thread may be ahead of the caller.
_AHEAD = 3


def is_working() -> bool:
    """Whether this thread is inside some team's task."""
    return getattr(_thread, "is_working", False)


class Team:
    """Items are claimed in order, and their results or errors are delivered in order."""

    def __init__(self, function: Callable[[Any], Any], items: Iterable[Any], threads: int) -> None:
        self._function, self._items, self._threads = function, iter(items), threads
        self._changed = threading.Condition()
        self._outcomes: dict[int, tuple[Any, BaseException | None]] = {}
        self._claimed = self._delivered = 0
        self._is_over = False

    def results(self) -> Generator[Any]:
        """`function(item)` for each item. Closing this waits for the tasks that have begun."""
        helpers = []
        try:
            for _ in range(self._threads - 1):
                helper = threading.Thread(target=self._help, name="mnpbridge", daemon=True)
                helper.start()
                helpers.append(helper)
            while outcome := self._next_outcome():
                if outcome[1] is not None:
                    raise outcome[1]
                yield outcome[0]
        finally:
            with self._changed:
                self._is_over = True
                self._changed.notify_all()
            for helper in helpers:
                helper.join()

    def _next_outcome(self) -> tuple[Any, BaseException | None] | None:
        while True:
            with self._changed:
                if self._delivered in self._outcomes:
                    self._delivered += 1
                    self._changed.notify()
                    return self._outcomes.pop(self._delivered - 1)
                if self._is_over and self._delivered == self._claimed:
                    return None
                if not self._can_claim():
                    self._changed.wait()
                    continue
            self._work(Exception)  # An interrupt does not wait for its turn.

    def _help(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._is_over or self._can_claim())
                if self._is_over:
                    return
            self._work(BaseException)

    def _can_claim(self) -> bool:
        return not self._is_over and self._claimed - self._delivered < _AHEAD * self._threads

    def _work(self, deferred: type[BaseException]) -> None:
        """Do the next item, unless another thread took the last place in the meantime."""
        outcome: tuple[Any, BaseException | None]
        _thread.is_working = True
        try:
            with self._changed:
                if not self._can_claim():
                    return
                place, self._claimed = self._claimed, self._claimed + 1
                if (item := next(self._items, self)) is self:
                    self._claimed, self._is_over = place, True
                    self._changed.notify_all()
                    return
            outcome = self._function(item), None
        except deferred as error:
            outcome = None, error
        finally:
            _thread.is_working = False
        with self._changed:
            self._outcomes[place] = outcome
            self._changed.notify_all()
